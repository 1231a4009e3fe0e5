"""A problem's prior and likelihood, and the posterior that estimators see."""
