#pragma once

#include <memory>

#include "formats/block/layer.h"

namespace diskport::qcow2 {

// Creates a qcow2 image of at least `size` bytes in an empty file, and opens it for writing. The
// image is meant as a temporary overlay, so the name of its backing file is a placeholder.
Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size,
                                            bool is_secret);

}  // namespace diskport::qcow2
