#pragma once

#include <memory>

#include "formats/block/layer.h"

namespace diskport::qcow2 {

// Makes an empty file into a qcow2 image of at least `size` bytes, and opens it for writing. It is
// for a temporary overlay, so the name of its backing file is a placeholder.
Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size);

}  // namespace diskport::qcow2
