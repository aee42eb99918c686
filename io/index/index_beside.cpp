#include "io/index/index_beside.h"

#include "io/base/log.h"
#include "io/crypto/digest.h"

namespace diskport {
namespace {

// A larger remote index is checked only blob by blob, as it is used.
constexpr uint64_t kMaxRemoteSizeToVerify = 1 * kMiB;
constexpr uint64_t kMaxRootSize = 1 * kMiB;

// Reading all of the archive is what the index is there to avoid, so this hashes samples that are
// spread evenly from its start to its end. The start has a backup's UUID, and the end a compressed
// stream's checksum over everything.
Task<ArchiveStamp> stamp_of_content(File& file) {
  constexpr uint64_t kSamples = 16;
  const uint64_t sample_size = std::min(file.size(), 4 * kKiB);
  const uint64_t last = file.size() - sample_size;
  ByteVector samples(kSamples * sample_size);
  std::vector<Task<>> reads;
  for (uint64_t index = 0; index < kSamples; ++index) {
    const uint64_t offset = index + 1 < kSamples ? last / (kSamples - 1) * index : last;
    reads.push_back(
        file.read(HostOffset(offset), Bytes(samples).subspan(index * sample_size, sample_size)));
  }
  co_await when_all(reads);
  const size_t half = samples.size() / 2;
  co_return ArchiveStamp{.size = file.size(),
                         .modified = fingerprint_of(ConstBytes(samples).first(half)),
                         .changed = fingerprint_of(ConstBytes(samples).last(half))};
}

Task<FoundIndex> open_index_beside(const Location& location, File& archive) {
  const auto refuse = [&](std::string_view fault) {
    fail(EINVAL, "{}: {}; delete it or {}", location.name(), fault, Remedy::kIndexBeside);
  };
  if (!location.is_file()) refuse("it is not a regular file");
  const std::shared_ptr<File> file = location.open({.locking = Locking::kOff});
  const std::optional<IndexHeader> header = co_await read_index_header(*file);
  if (!header) refuse("it is damaged or of another version");
  const ArchiveStamp stamp = co_await stamp_of_content(archive);
  if (!same_bytes(header->stamp, stamp)) refuse("it does not match the archive's content");
  const bool is_intact = co_await is_index_intact(
      *file, *header, location.is_remote() ? kMaxRemoteSizeToVerify : kMaxSizeToVerify);
  if (!is_intact) refuse("it is damaged or incomplete");
  FoundIndex found;
  found.index =
      std::make_shared<IndexFile>(file, HostOffset(file->size()), "", IndexFile::Renewal::kByHand);
  found.root = co_await found.index->read(header->root, kMaxRootSize);
  co_return found;
}

std::string path_of_index_beside(const Location& archive) {
  if (archive.is_remote()) {
    fail(EROFS,
         "{}: an index cannot be written to remote storage; write it where the archive is a local "
         "file, and upload it",
         archive.name());
  }
  return archive.name() + std::string(kIndexBesideSuffix);
}

}  // namespace

Task<std::optional<FoundIndex>> find_index_beside(const Location& archive, File& file) {
  try {
    const LocationPtr location = archive.find_companion(kIndexBesideSuffix);
    if (location) co_return co_await open_index_beside(*location, file);
  } catch (const StorageUnavailable&) {
    // Going without the index would mean downloading the whole archive.
    throw;
  } catch (const Error& error) {
    log::warning("ignoring the index {}", error.what());
  }
  co_return std::nullopt;
}

NewIndexBeside::NewIndexBeside(const Location& archive)
    : path_(path_of_index_beside(archive)),
      file_(path_, {.locking = Locking::kOff}, archive.canonical_name()) {}

Task<> NewIndexBeside::publish(File& stored, IndexFile& index, ConstBytes root) {
  IndexHeader header;
  header.stamp = co_await stamp_of_content(stored);
  header.root = co_await index.append(root);
  co_await write_index_header(*file(), header);
  co_await file()->sync();
  file_.publish();
}

}  // namespace diskport
