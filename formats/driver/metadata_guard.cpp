#include "formats/driver/metadata_guard.h"

#include <algorithm>

#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport {

void MetadataGuard::fail_for(std::string_view cause) const {
  fail_as<Damage>("{}: corrupt metadata: {}; stop serving it and {}", file_name_, cause,
                  Remedy::kCheck);
}

void MetadataGuard::trip(std::string_view cause) {
  tripped_ = true;
  fail_for(cause);
}

void MetadataGuard::note_loss(std::string_view cause) {
  const bool is_first = !has_met_damage_.exchange(true);
  if (!salvages_) fail_for(cause);
  if (!is_first) return;
  log::warning("{}: damaged: {}; what this and any further damage has taken reads as zeros",
               file_name_, cause);
}

void MetadataGuard::require_intact() {
  if (!corruption_at_open_.empty()) trip(corruption_at_open_);
  if (tripped_ || has_met_damage_)
    trip("found by an earlier request, so no more changes are taken");
}

void MetadataGuard::protect_all(std::vector<HostRange> metadata, const CheckResult& result) {
  if (result.corruptions != 0) {
    corruption_at_open_ = result.messages.front();
    log::warning("{}: {}; writes will be refused, so {}", file_name_, corruption_at_open_,
                 Remedy::kCheck);
    checks_reads_ = true;
  }
  set_metadata(std::move(metadata));
}

void MetadataGuard::keep_reads_off(std::vector<HostRange> metadata) {
  checks_reads_ = true;
  set_metadata(std::move(metadata));
}

Extent MetadataGuard::off_metadata(const Extent& extent) {
  const std::lock_guard lock(mutex_);
  const auto next = std::ranges::upper_bound(metadata_, extent.host, {}, &HostRange::end);
  if (next == metadata_.end()) return extent;
  if (next->offset > extent.host) return extent.subrange(0, next->offset - extent.host);
  note_loss(fmt::format("the data at offset {} overlaps the header or a table", extent.host));
  return Extent::of(Extent::kLost, std::min(extent.length, next->end() - extent.host));
}

void MetadataGuard::set_metadata(std::vector<HostRange> metadata) {
  std::erase_if(metadata, [](HostRange range) { return range.length == 0; });
  std::ranges::sort(metadata);
  const std::lock_guard lock(mutex_);
  metadata_ = std::move(metadata);
}

void MetadataGuard::protect(HostRange metadata) {
  const std::lock_guard lock(mutex_);
  metadata_.insert(std::ranges::upper_bound(metadata_, metadata), metadata);
}

void MetadataGuard::unprotect(HostRange metadata) {
  const std::lock_guard lock(mutex_);
  std::erase(metadata_, metadata);
}

void MetadataGuard::require_no_metadata(HostRange range) {
  const std::lock_guard lock(mutex_);
  const auto next = std::ranges::upper_bound(metadata_, range.offset, {}, &HostRange::end);
  if (next != metadata_.end() && next->offset < range.end()) {
    trip(fmt::format("data at offset {} would overlap the header or a table",
                     std::max(range.offset, next->offset)));
  }
}

}  // namespace diskport
