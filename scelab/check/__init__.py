"""The verifier. Of the rest of scelab it imports only `errors.py`, so that no mistake can be in both."""
