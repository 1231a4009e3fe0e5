"""The bases of estimators and samplers."""
