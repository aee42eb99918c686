#include "formats/jobs/flatten.h"

#include "formats/commands/edit.h"
#include "formats/image/registry.h"
#include "formats/image/top_file.h"
#include "formats/jobs/backfill.h"
#include "formats/jobs/copying.h"

namespace diskport {
namespace {

std::unique_ptr<Disk> disk_of_layers(std::span<const std::shared_ptr<Layer>> layers) {
  if (layers.empty()) return nullptr;
  BackingChain chain({layers.begin(), layers.end()}, layers.front()->size());
  chain.enable_skip_map();
  return std::make_unique<Disk>(std::move(chain));
}

size_t layers_above(const TopFile& top, const FileId& base) {
  if (base.empty()) return top.backing.size();
  const auto found = std::ranges::find(top.backing_files, base,
                                       [](const BackingFile& file) { return file.location->id(); });
  if (found == top.backing_files.end())
    fail(EINVAL, "{}: that base is not in its backing chain; give a file that is",
         top.location->name());
  return found - top.backing_files.begin();
}

// Returns how the image can name a backing file so that it will be followed, or fails. The name
// that the layer above has for it is the first choice, since that may be relative.
NamedFile name_for_base(const TopFile& top, std::span<const BackingFile> kept) {
  if (kept.empty()) return {};
  const BackingFile& base = kept.front();
  const auto leads_there = [&](const StorageName& name) {
    const NamedFileLocation found(*top.location, name, NamedFileLocation::kBackingFile,
                                  top.options.paths);
    found.require_allowed_as(*base.driver);
    return found.location().id() == base.location->id();
  };
  NamedFile named{base.name, std::string(base.driver->name())};
  try {
    if (!leads_there(named.name)) named.name = base.location->canonical_name();
  } catch (const Error&) {
    named.name = base.location->canonical_name();
  }
  if (!leads_there(named.name))
    fail(ESTALE, "{}: it has been replaced since it was opened; flatten the whole chain",
         base.location->name());
  const bool is_misread = std::ranges::any_of(kept, &BackingFile::is_misread_by_qemu);
  if (!top.driver->traits().records_backing_format &&
      (is_misread || base.driver->traits().has_footer))
    fail(ENOTSUP, "{}: it cannot record the format of that base; flatten the whole chain",
         top.location->name());
  if (is_misread) named.format.insert(0, kOwnFormatPrefix);
  return named;
}

Task<> record_backing(OpenedImage& image, size_t layers, NamedFile rest) {
  TopFile& top = *image.top;
  co_await top.driver->set_backing(*top.files.file, rest);
  const auto drop_first = [layers](auto& all) {
    all.erase(all.begin(), all.begin() + static_cast<ptrdiff_t>(std::min(layers, all.size())));
  };
  drop_first(top.backing);
  drop_first(top.backing_files);
  if (!top.backing_files.empty()) top.backing_files.front().name = rest.name;
  top.restoring.reset();
  image.files = files_of(top);
}

class Flattener {
 public:
  Flattener(Job& job, const OpenedImage& image, size_t pulled)
      : job_(job),
        top_(*image.top),
        disk_(*image.parts.front().disk),
        below_(disk_of_layers(top_.backing)),
        kept_(disk_of_layers(std::span(top_.backing).subspan(pulled))),
        backfill_(job, image, {below_.get(), static_cast<uint32_t>(pulled), kept_.get()}, false) {}

  // The snapshots come first, so that the disk shares what it has in common with them.
  Task<> run() {
    total_ = co_await backfill_.count_needed(disk_);
    if (top_.driver->snapshots() != nullptr) {
      const std::exception_ptr failure = co_await failure_of(store_for_snapshots());
      // After a failure too, since what is not linked is leaked.
      if (!filling_.shared.empty() || !filling_.own.empty()) {
        co_await failure_of(top_.driver->snapshots()->prefetch(*top_.files.file));
        co_await job_.change_image(std::bind_front(&Flattener::link, this));
      }
      if (failure) std::rethrow_exception(failure);
    }
    co_await copy(disk_, [this](const Batch& batch) { return backfill_.store(batch); });
  }

 private:
  using Runs = SnapshotFilling::Runs;

  Task<> copy(Disk& view, std::function<Task<>(const Batch&)> write) {
    position_ = GuestOffset(0);
    const Copying copying{.next = [&] { return next_of(view); },
                          .bytes_read = [this] { return done_; },
                          .write = std::move(write),
                          .flushed = &disk_,
                          .rate = job_.rate()};
    co_await copy_batches(copying);
  }

  Task<std::optional<Batch>> next_of(Disk& view) {
    std::vector<GuestRange> ranges;
    while (ranges.empty() && position_.value() < view.size()) {
      job_.report(done_, std::max(done_, total_));
      ranges = co_await backfill_.next_needed(view, position_, GuestOffset(view.size()));
      if (&view != &disk_) ranges = co_await not_yet_stored(view, ranges);
    }
    if (ranges.empty()) co_return std::nullopt;
    Batch batch = co_await backfill_.read(ranges);
    done_ += batch.buffer.size();
    co_return batch;
  }

  Task<> store_for_snapshots() {
    const OpenContext context{.cache = top_.context.cache,
                              .mode = {.has_other_writer = true},
                              .selection = {.snapshot = {}, .all_snapshots = true, .bitmaps = {}},
                              .cipher = top_.context.cipher};
    has_zero_flag_ = disk_.chain().top().writer()->zero_unit(Extent(), ZeroMode::kUnmap) != 0;
    const OpenedParts opened = co_await top_.open(context);
    for (const PartLayer& part : opened.parts) {
      if (part.snapshot_id.empty()) continue;
      snapshot_id_ = part.snapshot_id;
      Disk snapshot(top_.chain_on(part.layer));
      co_await copy(snapshot, std::bind_front(&Flattener::store_shared, this));
    }
  }

  // Returns the whole clusters of `ranges` that no earlier snapshot has needed. Those of which the
  // snapshot has a part cannot be shared, and are stored at once.
  Task<std::vector<GuestRange>> not_yet_stored(Disk& snapshot, std::vector<GuestRange> ranges) {
    const uint64_t size = backfill_.cluster_size();
    std::vector<GuestRange> missing;
    for (const GuestRange& range : ranges) {
      for (GuestOffset offset = range.offset; offset < range.end(); offset += size) {
        const uint64_t length = std::min(size, range.end() - offset);
        const Extent own = co_await snapshot.chain().top().map(offset, length);
        const auto after = filling_.shared.upper_bound(offset);
        if (own.kind != Extent::kUnallocated || own.length != length) {
          const Buffer cluster(size);
          co_await snapshot.read(offset, cluster.bytes());
          co_await store_unlinked(offset, cluster.bytes(), filling_.own[snapshot_id_]);
        } else if (after == filling_.shared.begin() ||
                   std::prev(after)->first + std::prev(after)->second.length <= offset) {
          if (missing.empty() || missing.back().end() != offset) missing.push_back({offset, 0});
          missing.back().length += size;
        }
      }
    }
    co_return missing;
  }

  Task<> store_shared(const Batch& batch) {
    for (const PartRange& range : batch.ranges) {
      const std::vector<PartRange> runs = split_at_zeros(range, backfill_.cluster_size());
      for (const PartRange& run : runs) {
        bool shows_anyway = false;
        if (run.is_zero())
          shows_anyway = co_await backfill_.shows_zeros_anyway({run.offset, run.length});
        if (shows_anyway) continue;
        if (run.is_zero() && has_zero_flag_) {
          filling_.shared[run.offset] = {.length = run.length};
        } else {
          co_await store_unlinked(run.offset,
                                  range.bytes().subspan(run.offset - range.offset, run.length),
                                  filling_.shared);
        }
      }
    }
  }

  Task<> store_unlinked(GuestOffset offset, ConstBytes clusters, Runs& runs) {
    while (!clusters.empty()) {
      const HostRange place = co_await disk_.store_unlinked(offset, clusters);
      runs[offset] = {place.length, place.offset};
      offset += place.length;
      clusters = clusters.subspan(place.length);
    }
  }

  Task<> link(OpenedImage& image) const {
    return rework_in_use(
        image, [this] { return top_.driver->snapshots()->fill(*top_.files.file, filling_); });
  }

  Job& job_;
  const TopFile& top_;
  Disk& disk_;
  const std::unique_ptr<Disk> below_;
  const std::unique_ptr<Disk> kept_;
  Backfill backfill_;
  GuestOffset position_;
  uint64_t done_ = 0;
  uint64_t total_ = 0;

  SnapshotFilling filling_;
  std::string snapshot_id_;  // That of the one being stored.
  bool has_zero_flag_ = false;
};

}  // namespace

Task<> drop_backing_layers(OpenedImage& image, size_t layers, NamedFile rest) {
  // Closing a file can block, so the last references to these go after the requests are released.
  const TopFile before = *image.top;
  co_await rework_in_use(image, [&] { return record_backing(image, layers, rest); });
}

Task<> flatten(Job& job, const OpenedImage& image, FileId base) {
  const TopFile& top = *image.top;
  const size_t pulled = layers_above(top, base);
  if (pulled == 0) co_return;
  const std::span<const BackingFile> files = top.backing_files;
  if (!top.context.cipher && std::ranges::any_of(files.first(pulled), &BackingFile::is_encrypted)) {
    fail(EPERM,
         "{}: it is not encrypted, and would get the data of a backing file that is; move it "
         "instead",
         top.location->name());
  }
  require_no_leak_into(top, pulled);
  const NamedFile rest = name_for_base(top, files.subspan(pulled));
  Flattener flattener(job, image, pulled);
  co_await flattener.run();
  co_await job.change_image(
      [&](OpenedImage& now) { return drop_backing_layers(now, pulled, rest); });
}

}  // namespace diskport
