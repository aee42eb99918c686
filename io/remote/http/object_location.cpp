#include "io/remote/http/object_location.h"

#include "io/async/runtime.h"
#include "io/base/log.h"
#include "io/crypto/digest.h"

namespace diskport {

ObjectLocation::Content& ObjectLocation::content() const {
  if (!content_) content_ = Content{HttpProbe::of(*resource_)};
  return *content_;
}

FileStamp ObjectLocation::stamp() const {
  HttpProbe now = HttpProbe::of(*resource_);
  const std::lock_guard lock(mutex_);
  // A small file without a validator has nothing but its bytes to be compared by.
  const bool is_told_by_bytes = now.allows_ranges() && !now.version.has_validator();
  FileStamp stamp{.size = now.version.size.value_or(0),
                  .content_version = is_told_by_bytes ? fingerprint_of(now.first_block->bytes())
                                                      : now.version.fingerprint()};
  if (!content_ || is_told_by_bytes || content_->probe.version != now.version)
    content_ = Content{std::move(now)};
  stamp.metadata_version = content_->download.crc;
  return stamp;
}

uint64_t ObjectLocation::allocated_size() const {
  const std::lock_guard lock(mutex_);
  const Content& known = content();
  return known.download.file ? known.download.file->size() : known.probe.version.size.value_or(0);
}

std::shared_ptr<File> ObjectLocation::open(const FileOptions& options) const {
  if (options.writable) fail(EROFS, "{}: it can only be read; {}", name(), Remedy::kReadOnly);
  Runtime& runtime = Scheduler::current().runtime();
  const std::lock_guard lock(mutex_);
  Content& known = content();
  if (!known.probe.allows_ranges()) {
    if (!known.download.file) known.download = Download::of(*resource_, runtime.is_stopping);
    return known.download.file;
  }
  std::shared_ptr<File> file = known.cached.lock();
  if (!file) {
    known.cached = file =
        std::make_shared<CachedFile>(std::make_shared<PinnedSource>(resource_, known.probe),
                                     known.probe.first_block, runtime.cache);
  }
  return file;
}

LocationPtr ObjectLocation::find_companion(std::string_view suffix) const {
  const std::shared_ptr<const ObjectLocation> companion = with_suffix(suffix);
  try {
    companion->stamp();
  } catch (const Error& error) {
    // Servers that hide what they have refuse a missing file in many ways.
    if (dynamic_cast<const StorageUnavailable*>(&error) != nullptr) throw;
    log::debug("{}", error.what());
    return nullptr;
  }
  return companion;
}

}  // namespace diskport
