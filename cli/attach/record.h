#pragma once

#include <optional>

#include "cli/attach/kernel_device.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A file in /run from which `detach` learns the state of a server. The server keeps it locked for
// as long as it lives, and removes it once all writes are stored. So a record that exists but is
// not locked means that its server has failed.
class AttachmentRecord {
 public:
  // The server calls this. `stores_writes` is false if a crash could not lose any data.
  static AttachmentRecord create(const Attachment& attachment, bool stores_writes);
  // Returns nothing if another program has attached the device. If the device is free, it returns
  // the record left by a server that has not ended cleanly, if there is one.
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
