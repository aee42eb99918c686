// A disk is a fixed index: a list of the digests that name its chunks in the datastore.
#pragma once

#include "formats/driver/datastore_driver.h"
#include "formats/pbs/manifest.h"

namespace diskport::pbs {

// The chunks of a datastore, as one snapshot reaches them.
struct ChunkStore {
  std::shared_ptr<const DatastoreFiles> files;
  std::string directory;  // It is relative to the snapshot, and ends with a slash.
};

// Whether a file that starts with `head` is an index, of a disk or of an archive of files.
bool is_index(ConstBytes head);

// Reads an index and verifies it against the manifest. Returns the disk, which verifies each chunk
// as it is read. `key` is null unless the disk is encrypted.
Task<std::shared_ptr<File>> open_chunked_disk(File& index, const ListedFile& listed,
                                              ChunkStore store, std::shared_ptr<const Key> key,
                                              const OpenContext& context);

}  // namespace diskport::pbs
