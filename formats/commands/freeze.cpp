#include "formats/commands/freeze.h"

#include "formats/block/raw_layer.h"
#include "formats/commands/edit.h"
#include "formats/image/registry.h"
#include "formats/image/top_file.h"

namespace diskport {
namespace {

Disk& disk_of(const Freezing& freezing) { return *freezing.image->parts.front().disk; }

std::shared_ptr<Disk> disk_on(std::shared_ptr<Layer> layer) {
  const uint64_t size = layer->size();
  return std::make_shared<Disk>(BackingChain({std::move(layer)}, size));
}

Task<std::shared_ptr<Disk>> make_store(const Freezing& freezing, uint64_t size) {
  const bool is_secret = freezing.image->is_secret && !freezing.request.of_file;
  const Secret key = new_overlay_key(is_secret);
  co_return disk_on(co_await open_overlay(freezing.scratch, size, key));
}

// A snapshot does not change, so its store stays empty.
Task<> open_snapshot_view(Freezing& freezing) {
  const TopFile& top = *freezing.image->top;
  require_support(*top.driver, top.files.file->name(), {.kind = ImageEdit::kRevertSnapshot});
  const OpenContext context{.cache = top.context.cache,
                            .mode = {.has_other_writer = true},
                            .selection = {.snapshot = freezing.request.snapshot, .bitmaps = {}},
                            .cipher = top.context.cipher};
  const OpenedParts opened = co_await top.open(context);
  const auto snapshot = std::make_shared<Disk>(top.chain_on(opened.parts.front().layer));
  const std::shared_ptr<Disk> store = co_await make_store(freezing, snapshot->size());
  freezing.view = std::make_shared<FrozenView>(snapshot, store, DirtyBitmap::all_dirty());
}

// The file has all of the tables only once they have been committed.
Task<> freeze_file(Freezing& freezing) {
  const TopFile& top = *freezing.image->top;
  require_support(*top.driver, top.files.file->name(), {.kind = ImageEdit::kRepair});
  co_await disk_of(freezing).flush();
  const Disk::Hold hold = co_await disk_of(freezing).hold(Disk::Requests::kAll);
  co_await disk_of(freezing).mark_clean_while_held();
  const std::shared_ptr<Disk> file = disk_on(std::make_shared<RawLayer>(top.freezable, false));
  const std::shared_ptr<Disk> store = co_await make_store(freezing, file->size());
  freezing.view = std::make_shared<FrozenView>(file, store, DirtyBitmap::all_dirty());
  top.freezable->add_view(freezing.view);
}

// REQUIRES: the disk's changes are held.
void freeze_disk(Freezing& freezing, std::shared_ptr<Disk> store) {
  const Bitmaps& bitmaps = freezing.image->enabled_bitmaps;
  const auto bitmap = bitmaps.find(freezing.request.bitmap);
  freezing.follows_bitmap =
      bitmap != bitmaps.end() && bitmap->second->granularity() == FrozenView::kUnit;
  freezing.view = std::make_shared<FrozenView>(
      freezing.image->parts.front().disk, std::move(store),
      freezing.follows_bitmap ? bitmap->second->copy() : DirtyBitmap::all_dirty());
  disk_of(freezing).add_view(freezing.view);
}

}  // namespace

Task<> freeze(std::span<Freezing> freezings) {
  std::vector<Freezing*> of_disks;
  std::vector<std::shared_ptr<Disk>> stores;
  for (Freezing& freezing : freezings) {
    if (freezing.request.of_file) {
      co_await freeze_file(freezing);
    } else if (!freezing.request.snapshot.empty()) {
      co_await open_snapshot_view(freezing);
    } else {
      of_disks.push_back(&freezing);
      stores.push_back(co_await make_store(freezing, disk_of(freezing).size()));
      // A disk whose storage hangs is found out here, before any other is kept waiting for it.
      co_await disk_of(freezing).hold(Disk::Requests::kChanges);
    }
  }
  std::vector<Disk::Hold> holds;
  holds.reserve(of_disks.size());
  for (const Freezing* freezing : of_disks)
    holds.push_back(co_await disk_of(*freezing).hold(Disk::Requests::kChanges));
  for (size_t index = 0; index < of_disks.size(); ++index)
    freeze_disk(*of_disks[index], stores[index]);
}

}  // namespace diskport
