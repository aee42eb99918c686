#include "server/exports/source_slot.h"

#include <algorithm>
#include <utility>

#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {

Task<> SourceSlot::open(ExportSource* old, std::vector<ImagePool::Lease>& leases) {
  ExportSource* const same_path =
      old != nullptr && old->config().path == config_.path ? old : nullptr;
  LocationPtr location;
  std::optional<Error> failure;
  // A target that is restored anew would lack the writes that its clients have made.
  const bool keeps_target = co_await uses_restore_target(old);
  try {
    if (!config_.restore.target.empty())
      co_return set_source(co_await make_restore_source(config_, !keeps_target, images_, leases));
    location = co_await find_path(same_path);
    set_source(co_await open_or_keep(location, same_path, leases));
    co_return;
  } catch (const Error& error) {
    if (config_.origins.empty() || error.code() == ECANCELED ||
        (old != nullptr && is_shortage(error)))
      throw;
    failure = record_failure(error);
  }
  const bool is_refused = co_await must_not_replace(old, location);
  if (is_refused || keeps_target) throw Error(*failure);
}

Task<bool> SourceSlot::uses_restore_target(const ExportSource* old) const {
  const std::filesystem::path& target = config_.restore.target;
  if (old == nullptr || target.empty() ||
      (old->config().restore.target != target && old->config().path != StorageName(target)))
    co_return false;
  co_return co_await old->is_in_use();
}

Task<> SourceSlot::retry() {
  const auto guard = co_await retry_mutex_.lock();
  if (source() != nullptr) co_return;
  ExportConfig config = config_;
  config.open.passphrases.may_prompt = false;
  std::vector<ImagePool::Lease> leases;
  try {
    if (config.restore.target.empty()) {
      const LocationPtr location = co_await find_path(nullptr);
      set_source(co_await open_as(config, location, FirstOpen::kAsConfigured, leases));
    } else {
      set_source(co_await make_restore_source(config, true, images_, leases));
    }
  } catch (const Error& error) {
    throw record_failure(error);
  }
  log::info("{}: it is available now", config_.path);
}

Task<> SourceSlot::retry_if_directory() {
  if (source() != nullptr || !config_.if_directory) co_return;
  bool is_directory = false;
  {
    // The mutex limits a mount that hangs to one thread.
    const auto guard = co_await retry_mutex_.lock();
    is_directory = co_await run_blocking([&] { return names_directory(config_.path); });
  }
  if (is_directory) co_await failure_of(retry());
}

// If the file is gone while `old` has clients or a written overlay, this returns the old location,
// so that a reload does not take the disk away from them.
Task<LocationPtr> SourceSlot::find_path(ExportSource* old) {
  LocationPtr location;
  const auto find = [&] {
    const LocationPtr named = locate(config_.path, config_.open.paths.remote);
    const LocationPtr manifest = find_manifest(*named);
    location = images_.keep(range_of(manifest ? manifest : named, config_.file_range));
  };
  std::exception_ptr failure;
  try {
    co_await run_blocking(find);
    co_return location;
  } catch (const Error&) {
    if (old == nullptr || old->location()->is_directory()) throw;
    failure = std::current_exception();
  }
  const bool is_in_use = co_await old->is_in_use();
  if (!is_in_use) std::rethrow_exception(failure);
  log::warning("{}: it cannot be found any more, but stays open because it is in use",
               config_.path);
  co_return old->location();
}

Task<SourceSlot::SourcePtr> SourceSlot::open_as(ExportConfig config, LocationPtr location,
                                                FirstOpen first,
                                                std::vector<ImagePool::Lease>& leases) {
  if (config.open.file.locking == Locking::kForceShare) {
    log::warning(
        "{}: other programs may write to it while it is read, so the view may be inconsistent",
        config.path);
  }
  if (!location->is_directory())
    co_return co_await make_file_source(config, location, first, images_, leases);
  if (config.volume.is_made())
    fail(EISDIR, "{}: a directory has no volumes; give a file in it", config.path);
  config.settle_as_directory();
  co_return co_await run_blocking([&] { return make_directory_source(config, location, images_); });
}

// Opens the source, or keeps the options of `old` if the file is in use. Failing instead would hold
// back the rest of the reload, which may take rights away.
Task<SourceSlot::SourcePtr> SourceSlot::open_or_keep(LocationPtr location, const ExportSource* old,
                                                     std::vector<ImagePool::Lease>& leases) {
  ExportConfig config = config_;
  try {
    co_return co_await open_as(config, location, FirstOpen::kAsConfigured, leases);
  } catch (const FileInUse&) {
    if (old == nullptr) throw;
  }
  // The old overlay's image holds a reader's lock until this reload has succeeded, so for now the
  // file can only be opened read-only.
  if (old->config().open.temporary_overlay && !config.open.temporary_overlay)
    co_return co_await open_as(config, location, FirstOpen::kReadOnly, leases);
  // Writes stay allowed only if they go where the new configuration wants them: to the file, or to
  // an overlay. Otherwise the writers become readers.
  const bool may_write = config.open.file.writable &&
                         config.open.temporary_overlay == old->config().open.temporary_overlay;
  postponement_ = fmt::format(
      "{}: it is in use, so it stays open as it was{}; reload again when its clients have left",
      config.path, may_write ? "" : ", and takes no writes");
  log::warning("{}", postponement_);
  config.open = old->config().open;
  if (!may_write) {
    std::ranges::copy(std::exchange(config.access.writers, {}),
                      std::back_inserter(config.access.readers));
  }
  co_return co_await open_as(config, location, FirstOpen::kAsConfigured, leases);
}

// Whether the whole reload has to be refused, because serving nothing in place of `old` would
// disconnect its clients or drop their overlays. That is so for a directory that is in use, and for
// a source that still works and has only been given wrong settings or a wrong path.
Task<bool> SourceSlot::must_not_replace(ExportSource* old, LocationPtr location) const {
  if (old == nullptr) co_return false;
  if (old->location()->is_directory()) {
    const bool is_in_use = co_await old->is_in_use();
    if (is_in_use) co_return true;
  }
  const bool has_same_file = location && location->id() == old->location()->id();
  if (!has_same_file && old->config().path == config_.path) co_return false;
  std::vector<ExportInfo> exports;
  const std::exception_ptr failure = co_await failure_of(assign(exports, old->list(SIZE_MAX)));
  co_return failure == nullptr;
}

void SourceSlot::set_source(SourcePtr source) {
  owned_source_ = std::move(source);
  source_ = owned_source_.get();
}

// Returns the error with the place of the key that is at fault.
Error SourceSlot::record_failure(const Error& error) {
  auto origin =
      std::ranges::find(config_.origins, error.message().file, &ExportConfig::Origin::path);
  if (origin == config_.origins.end()) origin = config_.origins.begin();
  const std::lock_guard lock(failure_mutex_);
  failure_ = fmt::format("{}: {}", origin->place, error.what());
  return {error.code(), failure_};
}

std::string SourceSlot::failure() const {
  const std::lock_guard lock(failure_mutex_);
  return failure_;
}

}  // namespace diskport
