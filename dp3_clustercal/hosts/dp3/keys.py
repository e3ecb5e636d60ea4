"""The keys of DP3's reader and writer that the casacore host lacks. DP3 gets parsets with them."""

_READER = """autoweight extradatacolumns flagcolumn forceautoweight missingdata orderms sort
timetolerance useflag"""
_WRITER = """antennacompression chunkduration clusterdesc copycorrecteddata copymodeldata
flagcolumn flush overwrite scalarflags storagemanager.sisco_mode
storagemanager storagemanager.databitrate storagemanager.deflate_level storagemanager.distribution
storagemanager.disttruncation storagemanager.name storagemanager.normalization
storagemanager.predict_level storagemanager.weightbitrate tilenchan tilesize uvwcompression vdsdir
weightcolumn writefullresflag"""

DP3_KEYS = (
    *(f"msin.{key}" for key in _READER.split()),
    *(f"msout.{key}" for key in _WRITER.split()),
)
