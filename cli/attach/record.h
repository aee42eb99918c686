#pragma once

#include <optional>

#include "cli/attach/kernel_device.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A file in /run by which `detach` tells how a server is doing. The server locks it for as long as
// it lives, and removes it once it has stored everything.
class AttachmentRecord {
 public:
  // For the server. `stores_writes` is false if a crash could lose nothing.
  static AttachmentRecord create(const Attachment& attachment, bool stores_writes);
  // Nothing for another program's attachment. If the device is free, it is that of the last server
  // which has not ended cleanly.
  static std::optional<AttachmentRecord> find(const Attachment& attachment);

  bool stores_writes() const;
  bool is_server_alive() const;
  // Blocks until the server has ended, and returns whether it has stored everything.
  bool wait_for_server() const;
  void remove() const;

 private:
  AttachmentRecord(std::filesystem::path path, UniqueFd file)
      : path_(std::move(path)), file_(std::move(file)) {}

  std::filesystem::path path_;
  UniqueFd file_;
};

}  // namespace diskport
