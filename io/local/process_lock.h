#pragma once

#include <string>

#include "io/file/location.h"

namespace diskport {

// Keeps two exports of this process from using a file in conflicting ways, even where the file
// system has no locks. Readers share the lock, and a writer holds it alone. Thread-safe.
class ProcessLock {
 public:
  // Throws FileInUse if there is a conflict. `name` is for the message.
  ProcessLock(FileId file, const std::string& name, bool for_writing);
  ProcessLock(const ProcessLock&) = delete;
  ProcessLock& operator=(const ProcessLock&) = delete;
  ~ProcessLock();

 private:
  const FileId file_;
};

}  // namespace diskport
