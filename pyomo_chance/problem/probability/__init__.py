"""The probability that rows hold under a distribution."""
