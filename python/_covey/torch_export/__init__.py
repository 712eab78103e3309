"""Exports a PyTorch module to ONNX, together with what only PyTorch knows about it.

The Python package loads this folder under another name, so its modules import each other
relatively, and only `__main__` imports the rest of `_covey`.
"""
