#pragma once

#include <memory>

#include "formats/block/layer.h"
#include "io/crypto/secret.h"

namespace diskport::qcow2 {

// Returns a random key for an overlay that is to hold secret data, and otherwise an empty one.
Secret overlay_key(bool is_secret);

// Opens a temporary overlay of at least `size` bytes for writing, and first creates it if the file
// is empty. The name of its backing file is a placeholder.
Task<std::shared_ptr<Layer>> open_overlay(std::shared_ptr<File> file, uint64_t size,
                                          const Secret& key);

}  // namespace diskport::qcow2
