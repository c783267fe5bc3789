"""The numerical core: the ``contract``, then the ``data``, then the ``engine``.

The modules beside those three are used by every layer, and import no PyTorch.
"""
