#pragma once

#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "server/exports/catalog.h"
#include "server/exports/jobs.h"
#include "server/nbd/export_statistics.h"

namespace diskport {

class Cache;

// The counters of the whole server. Thread-safe.
class Statistics {
 public:
  // Returns an export's counters, creating them on first use. They live as long as this object, so
  // they keep counting across reloads and when an idle image is closed.
  ExportStatistics& of_export(const std::string& name);
  void count_connection() { ++connections_accepted_; }

  // Returns all metrics in Prometheus's text format.
  std::string render(const Cache& cache, size_t open_connections,
                     const std::vector<SourceState>& sources,
                     const std::vector<JobState>& jobs) const;

 private:
  mutable std::mutex mutex_;  // guards the map exports_, but not the counters in it
  std::map<std::string, ExportStatistics> exports_;
  std::atomic<uint64_t> connections_accepted_ = 0;
};

}  // namespace diskport
