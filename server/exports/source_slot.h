#pragma once

#include <atomic>
#include <mutex>

#include "io/async/async_mutex.h"
#include "server/exports/export_source.h"

namespace diskport {

// The place of one configured path in a catalog. If the path cannot be opened, the slot is
// unavailable until a retry succeeds. Thread-safe, once open() has ended.
class SourceSlot {
 public:
  SourceSlot(ExportConfig config, ImagePool& images)
      : config_(std::move(config)), images_(images) {}

  // Makes the first attempt. On a reload, `old` is the source that this one replaces, or null.
  // Fails if the path is from the command line, or if `old` must stay in service. Any other failure
  // leaves the slot unavailable. `leases` is as for make_file_source().
  Task<> open(ExportSource* old, std::vector<ImagePool::Lease>& leases);
  // Opens the source unless it is open, or fails.
  Task<> retry();
  // Like retry(), but only if the path is now a directory, and without failing.
  Task<> retry_if_directory();

  // This is null while the slot is unavailable, and never changes afterwards.
  ExportSource* source() const { return source_; }
  const ExportConfig& config() const { return source() != nullptr ? source()->config() : config_; }
  // Returns the message of the last failure.
  std::string failure() const;
  // Returns a message if open() had to keep the old options, and otherwise "".
  const std::string& postponement() const { return postponement_; }

 private:
  using SourcePtr = std::unique_ptr<ExportSource>;

  Task<LocationPtr> find_path(ExportSource* old);
  Task<SourcePtr> open_as(ExportConfig config, LocationPtr location, FirstOpen first,
                          std::vector<ImagePool::Lease>& leases);
  Task<SourcePtr> open_or_keep(LocationPtr location, const ExportSource* old,
                               std::vector<ImagePool::Lease>& leases);
  Task<bool> uses_restore_target(const ExportSource* old) const;
  Task<bool> must_not_replace(ExportSource* old, LocationPtr location) const;
  void set_source(SourcePtr source);
  Error record_failure(const Error& error);

  const ExportConfig config_;
  ImagePool& images_;
  AsyncMutex retry_mutex_;
  SourcePtr owned_source_;
  std::string postponement_;
  std::atomic<ExportSource*> source_ = nullptr;
  mutable std::mutex failure_mutex_;  // Guards `failure_`.
  std::string failure_;
};

}  // namespace diskport
