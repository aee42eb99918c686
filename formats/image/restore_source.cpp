#include "formats/image/restore_source.h"

#include "formats/image/chain.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/image/recognition.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

constexpr std::string_view kRestorePrefix = "diskport-restore:";

std::string fingerprint_text(std::string_view facts) {
  return fmt::format("{:016x}", fingerprint_of(as_bytes(facts)));
}

std::string begun_from(const ProbedFile& target) {
  return safe_to_quote(
      target.image_info.backing->name.with_secrets().substr(kRestorePrefix.size()));
}

// An archive is never changed in place, so it is known by its ends, and may have been copied.
Task<std::string> facts_of(const Location& location, bool is_archive) {
  constexpr uint64_t kSampleSize = 64 * kKiB;
  const FileStamp stamp = location.stamp();
  std::string facts = std::to_string(stamp.size);
  if (location.is_remote() || !location.is_file()) facts += location.canonical_name();
  if (location.is_file() && (location.is_remote() || !is_archive))
    facts += std::to_string(stamp.content_version);
  if (location.is_file() && location.is_remote()) co_return facts;
  const std::shared_ptr<File> file = open_to_peek(location);
  ByteVector sample(std::min(kSampleSize, file->size()));
  for (const uint64_t offset : std::array{uint64_t{0}, file->size() - sample.size()}) {
    co_await file->read(HostOffset(offset), sample);
    facts += fingerprint_text(as_text(sample));
  }
  co_return facts;
}

}  // namespace

bool is_unfinished_restore(const ImageInfo& image_info) {
  return image_info.backing && image_info.backing->name.with_secrets().starts_with(kRestorePrefix);
}

std::optional<RestoreOrigin> RestoreOrigin::of(const ImageInfo& image_info) {
  const size_t space = image_info.origin.find(' ');
  if (space == std::string::npos) return std::nullopt;
  return RestoreOrigin{image_info.origin.substr(0, space), image_info.origin.substr(space + 1)};
}

std::string RestoreSource::Opened::content_of(const PartDisk& part) const {
  return fingerprint_text(fmt::format("{} {} {}", facts, part.disk->size(), part.name));
}

std::string RestoreSource::name_fingerprint(const std::string& part) const {
  std::string name = name_.shown();
  if (!names_remote(name_)) name = (std::filesystem::absolute(name) / "").lexically_normal();
  return fingerprint_text(name + "\n" + part);
}

// It is short enough to leave room for bitmaps in the header's first sector.
NamedFile RestoreSource::placeholder() const {
  constexpr size_t kMaxName = 160;
  return {std::string(kRestorePrefix) + base_name_of(name_).substr(0, kMaxName), "raw"};
}

Task<std::shared_ptr<const RestoreSource::Opened>> RestoreSource::open() {
  const auto guard = co_await mutex_.lock();
  if (std::shared_ptr<const Opened> known = opened_.lock()) co_return known;
  const auto opened = std::make_shared<Opened>();
  const LocationPtr location = locate(name_, options_.paths.remote);
  opened->image = co_await open_image(*location, options_);
  co_await warn_of_damage(opened->image, name_.shown(), options_.salvage);
  const bool is_archive = opened->image.driver->is_archive();
  const LocationPtr manifest = find_manifest(*location);
  opened->locations.push_back(manifest ? manifest : location);
  if (opened->image.files.size() > 1 && !is_archive) {
    const std::vector<ProbedFile> chain = co_await peek_at_chain(*location, options_);
    opened->locations = locations_of(chain);
  }
  for (const LocationPtr& each : opened->locations)
    opened->facts +=
        co_await facts_of(*each, is_archive || is_stream_suffix(suffix_of(each->name())));
  opened_ = opened;
  co_return opened;
}

Task<Extent> SourceLayer::map(GuestOffset offset, uint64_t length) {
  const std::vector<BlockStatus> entries = co_await disk_->status(offset, length, 1);
  co_return Extent::of(entries.front().is_zero ? Extent::kUnallocated : Extent::kEncoded,
                       entries.front().length);
}

Task<> SourceLayer::decode(uint64_t /*token*/, GuestOffset offset, Bytes into) {
  // Older reads have probably left the cache.
  constexpr size_t kMaxReads = 1024;
  ++readers_;
  const std::exception_ptr failure = co_await failure_of(disk_->read(offset, into));
  --readers_;
  if (failure) std::rethrow_exception(failure);
  const std::lock_guard lock(mutex_);
  if (reads_.size() == kMaxReads) reads_.pop_front();
  reads_.emplace_back(offset, into.size());
}

std::optional<std::pair<GuestOffset, uint64_t>> SourceLayer::take_read() {
  const std::lock_guard lock(mutex_);
  if (reads_.empty()) return std::nullopt;
  const auto oldest = reads_.front();
  reads_.pop_front();
  return oldest;
}

Task<std::shared_ptr<SourceLayer>> RestoreSource::layer_for(const ProbedFile& target) {
  const std::optional<RestoreOrigin> origin = RestoreOrigin::of(target.image_info);
  const std::shared_ptr<const Opened> opened = co_await open();
  for (const PartDisk& part : opened->image.parts) {
    if (origin && opened->content_of(part) == origin->content)
      co_return std::make_shared<SourceLayer>(opened, part.disk);
  }
  fail(ESTALE,
       "{}: it is an unfinished restore of {}, and {} is another file or has been changed; give "
       "that source with its "
       "old time, or choose another target",
       target.name(), begun_from(target), name_);
}

void fail_as_unfinished(const ProbedFile& target) {
  fail(EINPROGRESS, "{}: it is an unfinished restore of {}; {}", target.name(), begun_from(target),
       Remedy::kResumeRestore);
}

}  // namespace diskport
