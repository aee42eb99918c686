// What is looked at when an image is opened, so that damage in it cannot spread or pass for zeros.
#pragma once

#include "formats/qcow2/references.h"

namespace diskport::qcow2 {

// Whether the refcounts have a cluster in use just past the end of the file. A crash can leave
// that, and so does cutting the file.
Task<bool> may_be_cut(File& file, const Header& header);

// Gathers the metadata into `references`, and returns the refcount table. It also holds every L2
// entry against the file's size, the refcounts and its COPIED flag, if that is quick or the file
// may be cut.
Task<std::vector<Be64>> inspect_for_writing(File& file, const Header& header,
                                            References& references);

}  // namespace diskport::qcow2
