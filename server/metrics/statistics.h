#pragma once

#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "server/nbd/export_statistics.h"

namespace diskport {

class Cache;

// Thread-safe.
class Statistics {
 public:
  // Lives as long as this does, so counters go on across reloads and idle closes.
  ExportStatistics& of_export(const std::string& name);
  void count_connection() { ++connections_accepted_; }

  // In Prometheus's text format.
  std::string render(const Cache& cache, size_t open_connections) const;

 private:
  mutable std::mutex mutex_;
  std::map<std::string, ExportStatistics> exports_;
  std::atomic<uint64_t> connections_accepted_ = 0;
};

}  // namespace diskport
