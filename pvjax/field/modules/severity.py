"""How far a fault stands above its neighbours, and an indicative class for that.

The limits follow second-hand summaries of IEC TS 62446-3. Class 1 is no abnormality, 2 is to be
fixed in due time, and 3 bears on safety.
"""

from pvjax.data.sources.listing import class_key
from pvjax.field.modules.crops import Crop

STANDARD_IRRADIANCE = 1000.0
AREA_LIMIT = 2
SPOT_LIMITS = (10, 40)
WARM_MODULE = "Offline-Module"
WHOLE = {class_key(WARM_MODULE)}
SUBSTRING = {class_key("Diode"), class_key("Diode-Multi")}
POINT = {class_key("Hot-Spot"), class_key("Hot-Spot-Multi")}
BROKEN = {class_key("Cracking")}


def contrast(label: str, crop: Crop) -> float:
    """In greys, over the part of the module that the pattern concerns."""
    key = class_key(label)
    return crop.whole if key in WHOLE else crop.substring if key in SUBSTRING else crop.spot


def severity(label: str, crop: Crop, irradiance: float) -> int:
    """Without temperatures, the pattern alone decides. A hot spot counts under any label.

    A bypassed substring has lost its power however little it is warmed, so it is never class 1.
    """
    key, scale = class_key(label), STANDARD_IRRADIANCE / irradiance
    if key in BROKEN:
        return 3
    if crop.kelvin is None:
        return 2
    spot = crop.spot * crop.kelvin * scale ** (1.5 if key in POINT else 1)
    if spot > SPOT_LIMITS[1]:
        return 3
    warm = crop.whole * crop.kelvin * scale >= AREA_LIMIT
    return 2 if spot >= SPOT_LIMITS[0] or warm or key in SUBSTRING else 1
