"""The order "bogoliubov": number-conserving Bogoliubov theory, to first order in 1/N and on all modes."""
