#include "io/local/process_lock.h"

#include <map>
#include <mutex>

namespace diskport {
namespace {

struct LockTable {
  std::mutex mutex;
  // Each file has an entry for each holder, which says whether that is a writer.
  std::multimap<FileId, bool> holders;
};

LockTable& lock_table() {
  static LockTable table;
  return table;
}

}  // namespace

ProcessLock::ProcessLock(FileId file, const std::string& name, bool for_writing)
    : file_(std::move(file)) {
  LockTable& table = lock_table();
  const std::lock_guard lock(table.mutex);
  const auto other = table.holders.find(file_);
  if (other != table.holders.end() && (for_writing || other->second))
    fail_as<FileInUse>("{}: in use: another export of this server has it open; remove one of them",
                       name);
  table.holders.emplace(file_, for_writing);
}

ProcessLock::~ProcessLock() {
  LockTable& table = lock_table();
  const std::lock_guard lock(table.mutex);
  table.holders.erase(table.holders.find(file_));
}

}  // namespace diskport
