"""cvxpy keeps global flags while it compiles a problem, so only one thread may do so at a time."""

import threading

COMPILING = threading.Lock()
