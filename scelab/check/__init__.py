"""The verifier. It shares no mathematics with the solvers, so that no mistake can be in both.

Of the rest of scelab it imports only the errors, the count of threads and the compile cache.
"""
