"""The machinery that compiles and caches the kernels. It holds no mathematics."""
