"""Measure how far a fault stands above its neighbours, and give it an indicative severity class.

The limits follow second-hand summaries of IEC TS 62446-3. Class 1 is no abnormality, class 2 should
be repaired in due time, and class 3 is a safety risk.
"""

from pvjax.data.sources.listing import class_key
from pvjax.field.modules.crops import Crop

STANDARD_IRRADIANCE = 1000.0
"""The W/m² for which the limits hold."""
MODULE_CLASS_2_KELVIN = 2
SPOT_CLASS_2_KELVIN, SPOT_CLASS_3_KELVIN = 10, 40
POINT_EXPONENT = 1.5
"""The heat of a point grows with this power of the irradiance, and that of an area linearly."""

# These are labels of the InfraredSolarModules data set.
WARM_MODULE_LABEL = "Offline-Module"
HOT_SPOT_LABEL = "Hot-Spot"
WHOLE_MODULE_CLASSES = {class_key(WARM_MODULE_LABEL)}
SUBSTRING_CLASSES = {class_key("Diode"), class_key("Diode-Multi")}
POINT_CLASSES = {class_key(HOT_SPOT_LABEL), class_key("Hot-Spot-Multi")}
BROKEN_CLASSES = {class_key("Cracking")}


def contrast(label: str, crop: Crop) -> float:
    """Return the excess, in greys, of the part of a module that a fault with this label affects."""
    key = class_key(label)
    if key in WHOLE_MODULE_CLASSES:
        return crop.median_excess
    if key in SUBSTRING_CLASSES:
        return crop.substring_excess
    return crop.spot_excess


def severity(label: str, crop: Crop, irradiance: float) -> int:
    """Return the class of a faulty module, from 1 to 3.

    The limits for a spot and for the whole module apply under any label, in case it is wrong. The
    label still decides how a spot's difference is scaled with the irradiance.

    Args:
        label: The classifier's label. Without temperatures, it alone decides.
        crop: The module.
        irradiance: The W/m² during the survey. Differences are scaled to `STANDARD_IRRADIANCE`.
    """
    key = class_key(label)
    if key in BROKEN_CLASSES:
        return 3
    if crop.kelvin_per_grey is None:
        return 2

    scale = STANDARD_IRRADIANCE / irradiance
    spot_exponent = POINT_EXPONENT if key in POINT_CLASSES else 1
    spot_kelvin = crop.spot_excess * crop.kelvin_per_grey * scale**spot_exponent
    module_kelvin = crop.median_excess * crop.kelvin_per_grey * scale

    # A bypassed substring has lost its power, however little it has warmed.
    has_lost_power = module_kelvin >= MODULE_CLASS_2_KELVIN or key in SUBSTRING_CLASSES
    return max(_class_of_spot(spot_kelvin), 2 if has_lost_power else 1)


def spot_severity(delta_k: float | None, irradiance: float) -> int:
    """Return the class of a hot spot on no outlined module, from its hottest pixel's excess."""
    if delta_k is None:
        return 2
    return _class_of_spot(delta_k * (STANDARD_IRRADIANCE / irradiance) ** POINT_EXPONENT)


def _class_of_spot(kelvin: float) -> int:
    """Return the class of a spot that is this much warmer at the standard irradiance."""
    if kelvin > SPOT_CLASS_3_KELVIN:
        return 3
    return 2 if kelvin >= SPOT_CLASS_2_KELVIN else 1
