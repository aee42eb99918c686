#include "formats/image/indexing.h"

#include "io/async/offload.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/file/progress.h"
#include "io/file/watched_file.h"
#include "io/index/index_beside.h"
#include "io/index/index_store.h"
#include "io/index/read_record.h"
#include "io/local/scratch_file.h"
#include "io/stream/seekable_stream.h"
#include "io/stream/sequential_stream.h"
#include "io/stream/stream_indexer.h"

namespace diskport {
namespace {

// The blob from which everything else in an index is reached.
struct IndexRoot {
  struct Fixed {
    SeekTable seek_table;
    BlobRef map;
    BlobRef details;
    uint8_t was_salvaged = 0;
    uint8_t may_have_wrong_bytes = 0;
  };

  ByteVector encode() const {
    ByteVector bytes;
    append(bytes, bytes_of(fixed));
    for (const std::string* text : {&formats, &stream_damage, &scan_damage})
      append_counted(bytes, *text);
    append(bytes, bytes_of(read_record));
    return bytes;
  }

  static std::optional<IndexRoot> decode(ConstBytes bytes) {
    ByteReader reader(bytes);
    IndexRoot root;
    root.fixed = reader.take<Fixed>();
    for (std::string* text : {&root.formats, &root.stream_damage, &root.scan_damage}) {
      *text = reader.take_counted_text();
    }
    root.read_record = reader.take<BlobRef>();
    return reader.consumed_exactly() ? std::optional(root) : std::nullopt;
  }

  Fixed fixed;
  // The compression and the format with which the file was read. If the user names another format,
  // the index does not apply.
  std::string formats;
  std::string stream_damage;
  std::string scan_damage;
  BlobRef read_record;
};

struct BuiltIndex {
  std::shared_ptr<IndexFile> index;
  IndexRoot root;
  std::string stored_at{};
};

std::string formats_of(const ProbedFile& probed) {
  return fmt::format("{} {}", probed.codec != nullptr ? probed.codec->name() : "plain",
                     probed.driver->is_archive() ? probed.driver->name() : "image");
}

// Returns null unless the file is compressed and has an index of its own. That is not used when the
// file is to be read anew, since only a pass verifies all of it.
Task<std::shared_ptr<File>> open_by_own_index(const ProbedFile& probed,
                                              const std::shared_ptr<File>& stored,
                                              const OpenOptions& options) {
  if (probed.codec == nullptr || !options.index.use_cache) co_return nullptr;
  co_return co_await probed.codec->open_by_own_index(stored, Scheduler::current().runtime().cache,
                                                     options.salvage);
}

// Returns `file` for a pass that shows its progress, and that ends when the server stops.
std::shared_ptr<File> watched(const std::shared_ptr<File>& file, Progress& progress) {
  return std::make_shared<WatchedFile>(
      file, [&, name = file->name(), &runtime = Scheduler::current().runtime()](HostOffset offset) {
        if (runtime.is_stopping) fail(ECANCELED, "{}: the server is stopping", name);
        progress.advance_to(offset.value());
      });
}

Task<> scan_into(IndexRoot& root, const ProbedFile& probed, File& content, IndexFile& index) {
  const Scan scan = co_await probed.driver->scan(content, index, root.fixed.was_salvaged != 0);
  root.fixed.map = scan.map;
  root.fixed.details = scan.details;
  root.scan_damage = scan.damage;
}

Task<> scan_stream_into(IndexRoot& root, const ProbedFile& probed, StreamIndexer& stream,
                        IndexFile& index) {
  co_await scan_into(root, probed, stream, index);
  root.fixed.seek_table = co_await stream.finish();
  root.stream_damage = stream.damage().cause;
  if (!probed.driver->traits().has_signature && stream.has_unknown_end())
    root.stream_damage += ", so the disk may be much larger than it seems";
  root.fixed.may_have_wrong_bytes = stream.damage().is_unlocated ? 1 : 0;
}

// Whether a pass has failed for a reason that wrong bytes cannot have caused.
bool is_unrelated_to_content(const std::exception_ptr& failure) {
  return is_out_of_space(failure) || Scheduler::current().runtime().is_stopping;
}

// Returns nothing if the decoder has made a guess that it could not prove.
Task<std::optional<BuiltIndex>> make_pass(const ProbedFile& probed, const OpenOptions& options,
                                          std::shared_ptr<File> index_storage, bool may_guess) {
  BuiltIndex built;
  built.index =
      std::make_shared<IndexFile>(std::move(index_storage), HostOffset(sizeof(IndexHeader)));
  built.root.formats = formats_of(probed);
  built.root.fixed.was_salvaged = options.salvage ? 1 : 0;
  const auto recording = std::make_shared<RecordingFile>(probed.stored);
  const std::shared_ptr<File> decoded = co_await open_by_own_index(probed, recording, options);
  const std::shared_ptr<File> source = decoded ? decoded : recording;
  Progress progress(probed.name(), options.index.use_cache ? "indexing" : "reading", source->size(),
                    std::chrono::seconds(probed.codec != nullptr ? 0 : 1));
  const std::shared_ptr<File> stored = watched(source, progress);
  if (probed.codec == nullptr || decoded) {
    co_await scan_into(built.root, probed, *stored, *built.index);
  } else {
    StreamIndexer stream(stored, *probed.codec, *built.index);
    if (may_guess) stream.allow_guesses();
    // The gap is as long as the longest record, so no header before the damage can claim bytes that
    // come after it.
    if (const uint64_t gap = probed.driver->max_record_size(); options.salvage && gap != 0)
      stream.bridge_damage_with(gap);
    const auto failure =
        co_await failure_of(scan_stream_into(built.root, probed, stream, *built.index));
    co_await stream.abandon();
    rethrow_if_outage(failure);
    if (stream.has_unproven_guess() && !(failure && is_unrelated_to_content(failure)))
      co_return std::nullopt;
    if (failure && !stream.damage().cause.empty()) {
      fail_as<DamagedArchive>("{}: nothing can be read: {}; use another copy", probed.name(),
                              stream.damage().cause);
    }
    if (failure) std::rethrow_exception(failure);
  }
  const ByteVector record = recording->record();
  built.root.read_record = co_await built.index->append(record);
  progress.finish();
  co_return built;
}

// Guessing saves time on a sound archive, but a damaged one then takes a second pass. That would be
// a second download for a remote archive, and is to be expected for one that is being salvaged.
Task<BuiltIndex> build_index(const ProbedFile& probed, const OpenOptions& options,
                             std::shared_ptr<File> index_storage) {
  const bool is_remote = probed.location->is_remote();
  const Cache::Reservation memory(Scheduler::current().runtime().cache, Runtime::kIndexingMemory);
  std::optional<BuiltIndex> built =
      co_await make_pass(probed, options, index_storage, !is_remote && !options.salvage);
  if (!built) {
    log::info("{}: the first pass could not verify it, so it is read again", probed.name());
    co_await index_storage->resize(0, AllocationMode::kSparse);
    built = co_await make_pass(probed, options, index_storage, false);
  }
  co_return std::move(built).value();
}

// Returns nothing unless an index has been found that was built as this open would build it.
std::optional<BuiltIndex> if_it_applies(const std::optional<FoundIndex>& found,
                                        const ProbedFile& probed, bool salvage) {
  const std::optional<IndexRoot> root =
      found ? IndexRoot::decode(found->root.bytes()) : std::nullopt;
  if (!root || root->formats != formats_of(probed)) return std::nullopt;
  // Salvaging finds more in a damaged file, so there an index serves only the mode it was built in.
  const bool is_damaged = !root->stream_damage.empty() || !root->scan_damage.empty();
  if (is_damaged && (root->fixed.was_salvaged != 0) != salvage) return std::nullopt;
  return BuiltIndex{found->index, *root, found->index->file().name()};
}

Task<> require_unchanged(const ProbedFile& probed, ArchiveStamp before) {
  const ArchiveStamp now = co_await IndexStore::stamp_of(*probed.location, *probed.stored);
  if (!same_bytes(before, now)) fail(EAGAIN, "{}: it is still being written", probed.name());
}

Task<bool> has_indexed_content(const ProbedFile& probed, ArchiveStamp stamp,
                               const FoundIndex& found) {
  const std::optional<IndexRoot> root = IndexRoot::decode(found.root.bytes());
  if (!root) co_return false;
  const Buffer record = co_await found.index->read(root->read_record);
  Progress progress(probed.name(), "comparing", probed.stored->size(), std::chrono::seconds(1));
  const std::shared_ptr<File> stored = watched(probed.stored, progress);
  const bool is_same = co_await reads_as_recorded(*stored, record.bytes());
  if (!is_same) co_return false;
  co_await require_unchanged(probed, stamp);
  progress.finish();
  co_return true;
}

void give_up_on_cache(const Error& error, const OpenOptions& options) {
  if (options.index.must_be_stored) throw error;
  log::warning("{}; the index will not be kept", error.what());
}

// Returns nothing if the cache cannot take the index.
Task<std::optional<BuiltIndex>> build_in_cache(const IndexStore& store, const ProbedFile& probed,
                                               const ArchiveStamp& stamp,
                                               const OpenOptions& options) {
  std::shared_ptr<HostFile> index_storage;
  std::optional<BuiltIndex> built;
  try {
    index_storage = store.begin();
    built = co_await build_index(probed, options, index_storage);
    co_await require_unchanged(probed, stamp);
    const ByteVector encoded = built->root.encode();
    co_await store.publish(*probed.location, stamp, *index_storage, *built->index, encoded);
    built->stored_at = store.path_for(*probed.location);
  } catch (const Error& error) {
    const bool is_full = error.code() == ENOSPC || error.code() == EDQUOT;
    // Any other failure while building is the archive's, and would only happen again elsewhere.
    if (index_storage && !built && !is_full) throw;
    give_up_on_cache(error, options);
  }
  co_return built;
}

Task<BuiltIndex> build_beside(const ProbedFile& probed, const OpenOptions& options) {
  NewIndexBeside beside(*probed.location);
  const ArchiveStamp stamp = co_await IndexStore::stamp_of(*probed.location, *probed.stored);
  BuiltIndex built = co_await build_index(probed, options, beside.file());
  co_await require_unchanged(probed, stamp);
  const ByteVector encoded = built.root.encode();
  co_await beside.publish(*probed.stored, *built.index, encoded);
  built.stored_at = beside.path();
  co_return built;
}

// The cache comes first, because its index is local and has been built from this very file.
Task<std::optional<BuiltIndex>> find_or_keep(const ProbedFile& probed, const OpenOptions& options) {
  const IndexStore store(options.index.directory);
  const ArchiveStamp stamp = co_await IndexStore::stamp_of(*probed.location, *probed.stored);
  const IndexStore::Comparison compare = [&](const FoundIndex& index) {
    return has_indexed_content(probed, stamp, index);
  };
  std::optional<FoundIndex> found = co_await store.find(*probed.location, stamp, compare);
  if (auto cached = if_it_applies(found, probed, options.salvage)) co_return cached;
  found = co_await find_index_beside(*probed.location, *probed.stored);
  if (auto beside = if_it_applies(found, probed, options.salvage)) co_return beside;
  if (found) {
    log::warning("ignoring the index {}: it was built for another format, or without salvaging",
                 found->index->file().name());
  }
  if (!options.index.may_be_built) co_return std::nullopt;
  co_return co_await build_in_cache(store, probed, stamp, options);
}

// A driver reads its header when it opens a file. From the stream's first segment, that would take
// megabytes of download.
Task<Buffer> read_start_of_stream(const ProbedFile& probed) {
  constexpr size_t kLength = 64 * kKiB;
  SequentialStream stream(probed.stored, *probed.codec, StreamDecoder::Pace::kAsLittleAsPossible);
  const Buffer start(kLength);
  const size_t got = co_await stream.read_some(HostOffset(0), start.bytes());
  co_return Buffer::copy_of(start.bytes().first(stream.damage().cause.empty() ? got : 0));
}

}  // namespace

Task<IndexedFile> index_file(const ProbedFile& probed, const OpenOptions& options) {
  if (!options.index.is_allowed) fail_as<IndexNeeded>("{}: it needs an index", probed.name());
  IndexedFile indexed;
  indexed.content = co_await open_by_own_index(probed, probed.stored, options);
  if (indexed.content && !probed.driver->traits().needs_scan) co_return indexed;

  std::optional<BuiltIndex> built;
  if (options.index.writes_beside) {
    built = co_await build_beside(probed, options);
  } else if (options.index.use_cache && probed.location->is_file()) {
    // The stamp of a block device does not change with its content, so its index is never kept.
    built = co_await find_or_keep(probed, options);
  }
  if (!built && !options.index.may_be_built)
    fail_as<IndexNeeded>("{}: it needs an index", probed.name());
  if (!built) built = co_await build_index(probed, options, make_scratch_file_anywhere());

  const IndexRoot& root = built->root;
  if (probed.codec == nullptr) indexed.content = probed.stored;
  indexed.index = built->index;
  indexed.scan = {root.fixed.map, root.fixed.details, root.scan_damage};
  indexed.stream_damage = root.stream_damage;
  indexed.may_have_wrong_bytes = root.fixed.may_have_wrong_bytes != 0;
  indexed.stored_at = built->stored_at;
  if (!indexed.content) {
    Buffer start;
    if (probed.location->is_remote()) start = co_await read_start_of_stream(probed);
    indexed.content = co_await SeekableStream::open(
        probed.stored, *probed.codec, built->index, root.fixed.seek_table,
        Scheduler::current().runtime().cache, std::move(start));
  }
  co_return indexed;
}

Task<IndexedFile> index_to_serve(const ProbedFile& probed, const OpenOptions& options) {
  IndexedFile indexed = co_await index_file(probed, options);
  if (indexed.may_have_wrong_bytes && !options.salvage) {
    fail_as<Damage>(
        "{}: {}, and the bad bytes cannot be located; use another copy, or {} to serve it as it is",
        probed.name(), indexed.damage(), Remedy::kSalvage);
  }
  co_return indexed;
}

}  // namespace diskport
