"""The synthetic paired benchmark: defects painted on real or rendered modules."""
