"""SEIR-fansy (Bhaduri et al., Statistics in Medicine, 2022): its analyses and simulations."""
