#include "formats/image/data_files.h"

#include <filesystem>

#include "formats/image/registry.h"
#include "io/async/offload.h"

namespace diskport {

LocationPtr DataFiles::find(const std::string& name) const {
  const NamedFileLocation named(*image_, name, role_, policy_);
  named.require_allowed_as(raw_driver());
  if (named.location().id() == image_->id()) {
    fail(EINVAL, "{}: it names itself as its data file; restore it from a copy", image_->name());
  }
  return named.location().shared_from_this();
}

void DataFiles::open_listed(const std::vector<std::string>& names) {
  std::map<FileId, std::shared_ptr<File>> by_id;
  for (const std::string& name : names) {
    if (listed_.contains(name)) continue;
    const LocationPtr location = find(name);
    std::shared_ptr<File>& file = by_id[location->id()];
    if (!file) file = location->open(options_);
    listed_.emplace(name, file);
    listed_ids_.push_back(location->id());
  }
}

std::shared_ptr<File> DataFiles::open(const std::string& name) const {
  if (const auto listed = listed_.find(name); listed != listed_.end()) return listed->second;
  FileOptions read_only = options_;
  read_only.writable = false;
  return find(name)->open(read_only);
}

std::shared_ptr<File> DataFiles::open_chunk(const std::string& name) const {
  const LocationPtr chunk = image_->resolve(name, Location::Fallback::kNone);
  if (policy_.confine && !is_in_allowed_place(*chunk, *image_, policy_)) {
    fail(EPERM,
         "{}: its chunks are outside the directories that it is confined to; serve the whole "
         "datastore, or {} {}",
         image_->name(), chunk->is_remote() ? Remedy::kAllowUrl : Remedy::kAllowPath,
         std::filesystem::path(directory_of(*chunk)).parent_path().native());
  }
  // A chunk never changes, and verifying it shows more than a lock could.
  return chunk->open({.writable = false, .locking = Locking::kOff, .cache = options_.cache});
}

// Opening and closing may block as well as reading, so a thread of the blocking pool does all
// three.
Task<Buffer> DataFiles::read_chunk(std::string name, uint64_t max_size) const {
  Runtime& runtime = Scheduler::current().runtime();
  co_return co_await run_blocking([&] {
    Scheduler scheduler(runtime);
    const std::shared_ptr<File> file = open_chunk(name);
    if (file->size() > max_size) fail(EFBIG, "{}: it is too large for a chunk", file->name());
    Buffer bytes(file->size());
    scheduler.run(file->read(HostOffset(0), bytes.bytes()));
    return bytes;
  });
}

}  // namespace diskport
