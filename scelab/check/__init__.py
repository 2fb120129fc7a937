"""The verifier. It imports nothing from the rest of scelab but InputError, so that no mistake can be in both."""
