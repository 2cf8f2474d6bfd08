"""The scatter of a random model's runs about its mean, which both kinds of emulator use."""
