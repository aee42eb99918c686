#pragma once

#include <functional>

#include "io/file/forwarding_file.h"

namespace diskport {

// Tells a watcher where each read starts, so that it can follow a pass over the file. The watcher
// runs on the reader's thread, and may end the pass by throwing.
class WatchedFile final : public ForwardingFile {
 public:
  WatchedFile(std::shared_ptr<File> inner, std::function<void(HostOffset)> watcher)
      : ForwardingFile(std::move(inner)), watcher_(std::move(watcher)) {}

  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    watcher_(offset);
    return inner().read_some(offset, into);
  }

 private:
  const std::function<void(HostOffset)> watcher_;
};

}  // namespace diskport
