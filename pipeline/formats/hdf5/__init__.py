"""HDF5, and the conventions that are laid over it: Imaris, BigDataViewer and NeXus. h5py reads them."""
