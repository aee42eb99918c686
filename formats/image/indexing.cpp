#include "formats/image/indexing.h"

#include "io/async/offload.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/file/progress_file.h"
#include "io/index/index_store.h"
#include "io/local/scratch_file.h"
#include "io/stream/seekable_stream.h"
#include "io/stream/stream_indexer.h"

namespace diskport {
namespace {

// The root of an index.
struct Summary {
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
    for (const std::string* text : {&recipe, &stream_damage, &scan_damage})
      append_counted(bytes, *text);
    return bytes;
  }

  static std::optional<Summary> decode(ConstBytes bytes) {
    ByteReader reader(bytes);
    Summary summary;
    summary.fixed = reader.take<Fixed>();
    for (std::string* text : {&summary.recipe, &summary.stream_damage, &summary.scan_damage}) {
      *text = reader.take_counted_text();
    }
    return reader.consumed_exactly() ? std::optional(summary) : std::nullopt;
  }

  Fixed fixed;
  std::string recipe;  // how the file was read, which -f can change
  std::string stream_damage;
  std::string scan_damage;
};

struct Built {
  std::shared_ptr<IndexFile> index;
  Summary summary;
  bool is_stored = false;
};

std::string recipe_of(const ProbedFile& probed) {
  return fmt::format("{} {}", probed.codec != nullptr ? probed.codec->name() : "plain",
                     probed.driver->is_archive() ? probed.driver->name() : "image");
}

Task<> scan_into(Summary& summary, const ProbedFile& probed, File& content, IndexFile& index) {
  const Scan scan = co_await probed.driver->scan(content, index, summary.fixed.was_salvaged != 0);
  summary.fixed.map = scan.map;
  summary.fixed.details = scan.details;
  summary.scan_damage = scan.damage;
}

Task<> scan_stream_into(Summary& summary, const ProbedFile& probed, StreamIndexer& stream,
                        IndexFile& index) {
  co_await scan_into(summary, probed, stream, index);
  summary.fixed.seek_table = co_await stream.finish();
  summary.stream_damage = stream.damage().cause;
  if (!probed.driver->traits().has_signature && stream.has_unknown_end())
    summary.stream_damage += ", so the disk may be much larger than it seems";
  summary.fixed.may_have_wrong_bytes = stream.damage().is_unlocated ? 1 : 0;
}

Task<Built> build_index(const ProbedFile& probed, const OpenOptions& options,
                        std::shared_ptr<File> place) {
  const auto turn = co_await Scheduler::current().runtime().indexing.lock();
  Built built;
  built.index = std::make_shared<IndexFile>(std::move(place), HostOffset(sizeof(IndexHeader)));
  built.summary.recipe = recipe_of(probed);
  built.summary.fixed.was_salvaged = options.salvage ? 1 : 0;
  const auto watched = std::make_shared<ProgressFile>(
      probed.stored, options.index.use_cache ? "indexing" : "reading",
      std::chrono::seconds(probed.codec != nullptr ? 0 : 1));
  if (probed.codec == nullptr) {
    co_await scan_into(built.summary, probed, *watched, *built.index);
  } else {
    StreamIndexer stream(watched, *probed.codec, *built.index);
    // With a gap of that size, no header before the damage claims bytes from behind it.
    if (const uint64_t gap = probed.driver->max_record_size(); options.salvage && gap != 0)
      stream.bridge_damage_with(gap);
    const auto failure =
        co_await failure_of(scan_stream_into(built.summary, probed, stream, *built.index));
    co_await stream.abandon();
    if (failure && !stream.damage().cause.empty()) {
      fail_as<DamagedArchive>("{}: nothing can be read: {}; use another copy", probed.name(),
                              stream.damage().cause);
    }
    if (failure) std::rethrow_exception(failure);
  }
  watched->finish();
  co_return built;
}

Task<std::optional<Built>> find_cached(const IndexStore& store, const ProbedFile& probed,
                                       const ArchiveStamp& stamp, bool salvage) {
  const std::optional<IndexStore::Found> found = co_await store.find(*probed.location, stamp);
  const std::optional<Summary> summary =
      found ? Summary::decode(found->root.bytes()) : std::nullopt;
  if (!summary || summary->recipe != recipe_of(probed)) co_return std::nullopt;
  const bool is_damaged = !summary->stream_damage.empty() || !summary->scan_damage.empty();
  if (is_damaged && (summary->fixed.was_salvaged != 0) != salvage) co_return std::nullopt;
  co_return Built{found->index, *summary, true};
}

void give_up_on_cache(const Error& error, const OpenOptions& options) {
  if (options.index.must_be_stored) throw error;
  log::warning("{}; the index will not be kept", error.what());
}

// Nothing if the cache cannot take the index.
Task<std::optional<Built>> build_in_cache(const IndexStore& store, const ProbedFile& probed,
                                          const ArchiveStamp& stamp, const OpenOptions& options) {
  std::shared_ptr<HostFile> place;
  std::optional<Built> built;
  try {
    place = store.begin();
    built = co_await build_index(probed, options, place);
    const ArchiveStamp now = co_await IndexStore::stamp_of(*probed.location, *probed.stored);
    if (!same_bytes(stamp, now))
      fail(EAGAIN, "{}: it is still being written", probed.stored->name());
    const ByteVector root = built->summary.encode();
    co_await store.publish(*probed.location, stamp, *place, *built->index, root);
    built->is_stored = true;
  } catch (const Error& error) {
    const bool is_full = error.code() == ENOSPC || error.code() == EDQUOT;
    if (place && !built && !is_full) throw;  // the archive's fault, not the cache's
    give_up_on_cache(error, options);
  }
  co_return built;
}

}  // namespace

Task<IndexedFile> index_file(const ProbedFile& probed, const OpenOptions& options) {
  const IndexStore store(options.index.directory);
  std::optional<Built> built;
  // A block device has no time of change, so its index could never be trusted again.
  if (options.index.use_cache && probed.location->is_file()) {
    const ArchiveStamp stamp = co_await IndexStore::stamp_of(*probed.location, *probed.stored);
    built = co_await find_cached(store, probed, stamp, options.salvage);
    if (!built) built = co_await build_in_cache(store, probed, stamp, options);
  }
  if (!built) built = co_await build_index(probed, options, make_scratch_file_anywhere());

  const Summary& summary = built->summary;
  IndexedFile indexed;
  indexed.content = probed.stored;
  indexed.index = built->index;
  indexed.scan = {summary.fixed.map, summary.fixed.details, summary.scan_damage};
  indexed.stream_damage = summary.stream_damage;
  indexed.may_have_wrong_bytes = summary.fixed.may_have_wrong_bytes != 0;
  if (built->is_stored) indexed.stored_at = store.path_for(*probed.location);
  if (probed.codec != nullptr) {
    indexed.content = co_await SeekableStream::open(probed.stored, *probed.codec, built->index,
                                                    summary.fixed.seek_table,
                                                    Scheduler::current().runtime().cache);
  }
  co_return indexed;
}

}  // namespace diskport
