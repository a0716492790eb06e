"""DICOM files and series. pydicom reads them.

Only what says how to read, scale and place the pixels is taken from a file, so nothing of a patient can
reach an output or a message.
"""
