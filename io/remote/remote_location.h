#pragma once

#include "io/file/location.h"

namespace diskport {

// What all kinds of remote storage have in common. Finding a remote file contacts no server and
// starts no thread, so it is safe before a fork. A file that does not exist shows at stamp() or
// open(). The defaults here are those of a file that has no locks and is in no directory.
class RemoteLocation : public Location {
 public:
  const std::string& name() const final { return name_; }
  const std::string& canonical_name() const final { return name_; }
  bool is_remote() const final { return true; }
  FileId id() const override { return name_; }
  uint64_t allocated_size() const override { return stamp().size; }

  bool is_lockable(bool /*for_writing*/) const override { return true; }
  bool is_being_written() const override { return false; }

  LocationPtr resolve(const std::string& /*name*/, Fallback /*fallback*/) const override {
    fail(ENOENT, "a remote device has no directory to look in");
  }
  // Subdirectories count too, since remote storage has no links that could lead out of them.
  bool is_beside(const Location& other) const final {
    return is_file() && is_below(other.canonical_name(), directory_of(*this));
  }

 protected:
  // REQUIRES: `name` has no credentials.
  explicit RemoteLocation(std::string name) : name_(std::move(name)) {}

 private:
  const std::string name_;
};

}  // namespace diskport
