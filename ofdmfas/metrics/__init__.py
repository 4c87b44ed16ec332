"""The measured MSE, the predicted MSE, and the check of one against the other."""
