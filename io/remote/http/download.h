#pragma once

#include "io/file/file.h"
#include "io/remote/http/http_resource.h"

namespace diskport {

// A copy of a whole remote file, in a scratch file.
struct Download {
  // Shows its progress, and blocks until the copy is complete.
  static Download of(HttpResource& resource, const CancelFlag& cancel);

  std::shared_ptr<File> file;

  uint32_t crc = 0;  // of the content
};

}  // namespace diskport
