#pragma once

#include "formats/jobs/job.h"

namespace diskport {

// Copies the data of the backing files above `base`, or of all if that is empty, into the image,
// and then drops them. It changes neither them, nor what the disk or a snapshot shows.
Task<> flatten(Job& job, const OpenedImage& image, FileId base);

// Drops the first `layers` backing layers, and has the image name `rest` instead.
// REQUIRES: neither the disk nor a snapshot shows any of them.
Task<> drop_backing_layers(OpenedImage& image, size_t layers, NamedFile rest);

}  // namespace diskport
