#include "formats/image/data_files.h"

#include "formats/image/registry.h"
#include "io/async/offload.h"
#include "io/base/text.h"

namespace diskport {

LocationPtr DataFiles::find(const std::string& name) const {
  const NamedFileLocation named(*image_, name, role_, policy_);
  named.require_allowed_as(raw_driver());
  if (options_.writable) named.require_writing_allowed();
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
    listed_locations_.push_back(location);
    listed_ids_.push_back(location->id());
  }
}

std::shared_ptr<File> DataFiles::open(const std::string& name) const {
  if (const auto listed = listed_.find(name); listed != listed_.end()) return listed->second;
  FileOptions read_only = options_;
  read_only.writable = false;
  return find(name)->open(read_only);
}

void DataFiles::require_chunks_allowed(const std::string& directory) const {
  if (!policy_.confine) return;
  const LocationPtr chunks = image_->resolve(directory, Location::Fallback::kNone);
  if (is_in_allowed_place(*chunks, *image_, policy_)) return;
  fail(EPERM,
       "{}: its chunks are outside the directories that it is confined to; serve the whole "
       "datastore, or {} {}",
       image_->name(), chunks->is_remote() ? Remedy::kAllowUrl : Remedy::kAllowPath,
       shell_word(chunks->canonical_name()));
}

// Opening and closing may block as well as reading, so a thread of the blocking pool does all
// three.
Task<Buffer> DataFiles::read_chunk(std::string name, uint64_t max_size) const {
  Runtime& runtime = Scheduler::current().runtime();
  co_return co_await run_blocking([&] {
    Scheduler scheduler(runtime);
    // A chunk never changes, and verifying it shows more than a lock could.
    const std::shared_ptr<File> file =
        image_->resolve(name, Location::Fallback::kNone)
            ->open({.writable = false, .locking = Locking::kOff, .cache = options_.cache});
    if (file->size() > max_size) fail(EFBIG, "{}: it is too large for a chunk", file->name());
    Buffer bytes(file->size());
    scheduler.run(file->read(HostOffset(0), bytes.bytes()));
    return bytes;
  });
}

}  // namespace diskport
