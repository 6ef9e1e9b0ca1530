"""The spin-domain simulator and its derivatives. Internal."""
