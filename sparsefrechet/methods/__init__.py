"""The ways to answer a problem: the contract, and one folder for each method. No method imports another."""
