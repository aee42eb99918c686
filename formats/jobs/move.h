#pragma once

#include "formats/jobs/job.h"

namespace diskport {

// Copies the disk to the request's target while it is written, and then goes on there.
Task<> move_image(Job& job, const OpenedImage& image, const JobRequest& request);

struct Moved {
  std::string target;
  std::string outdated;
};

// Does the same for a command, through the image's server if it has one. A `target` that is a
// directory gets a file of the image's name. May block.
// REQUIRES: `options.servers` is set.
Task<Moved> move_image(StorageName image, StorageName target, JobRequest request,
                       OpenOptions options);

}  // namespace diskport
