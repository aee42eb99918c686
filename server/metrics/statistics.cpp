#include "server/metrics/statistics.h"

#include <algorithm>
#include <numeric>

#include "io/async/cache.h"
#include "io/base/text.h"
#include "server/nbd/validation.h"

namespace diskport {
namespace {

using Counters = ExportStatistics::Counters;

std::string label_value(const std::string& name) {
  std::string value;
  for (const char character : name) {
    if (character == '\\' || character == '"') value += '\\';
    value += character;
  }
  return value;
}

// Builds text in Prometheus's format. A sample belongs to the family that was started last.
class Exposition {
 public:
  void family(std::string_view name, std::string_view type, std::string_view help) {
    name_ = fmt::format("diskport_{}", name);
    text_ += fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name_, help, type);
  }

  template <typename Number>
  void sample(const std::string& labels, Number value, std::string_view suffix = "") {
    text_ +=
        fmt::format("{}{}{} {}\n", name_, suffix, labels.empty() ? "" : "{" + labels + "}", value);
  }

  void single(std::string_view name, std::string_view type, std::string_view help, uint64_t value) {
    family(name, type, help);
    sample("", value);
  }

  void histogram(const std::string& labels, const Counters& counters) {
    uint64_t count = 0;
    for (size_t bucket = 0; bucket < counters.requests.size(); ++bucket) {
      const auto& bounds = ExportStatistics::kBounds;
      const std::string bound = bucket < bounds.size()
                                    ? fmt::format("{}", static_cast<double>(bounds[bucket]) / 1e6)
                                    : "+Inf";
      count += counters.requests[bucket];
      sample(fmt::format("{},le=\"{}\"", labels, bound), count, "_bucket");
    }
    sample(labels, static_cast<double>(counters.nanoseconds) / 1e9, "_sum");
    sample(labels, count, "_count");
  }

  std::string take() { return std::move(text_); }

 private:
  std::string name_;
  std::string text_;
};

uint64_t request_count(const Counters& counters) {
  return std::accumulate(counters.requests.begin(), counters.requests.end(), uint64_t{0});
}

}  // namespace

ExportStatistics& Statistics::of_export(const std::string& name) {
  const std::lock_guard lock(mutex_);
  return exports_[printable(name)];
}

std::string Statistics::render(const Cache& cache, size_t open_connections,
                               const std::vector<SourceState>& sources,
                               const std::vector<JobState>& jobs) const {
  const std::lock_guard lock(mutex_);
  Exposition out;
  out.single("connections", "gauge", "Open connections, negotiating ones included.",
             open_connections);
  out.single("connections_accepted_total", "counter", "Connections accepted.",
             connections_accepted_);
  const Cache::Lookups lookups = cache.lookups();
  out.single("cache_hits_total", "counter",
             "Lookups of tables and decoded data that the cache answered.", lookups.hits);
  out.single("cache_misses_total", "counter", "Blocks that had to be loaded into the cache.",
             lookups.misses);
  out.single("cache_used_bytes", "gauge", "Memory that the cache holds.", cache.used());

  // All directories without a name share one sample.
  std::map<std::string, int> availability;
  for (const SourceState& source : sources)
    availability.try_emplace(printable(source.name), 1).first->second &=
        source.is_available() ? 1 : 0;
  out.family("export_available", "gauge", "Whether the configured path could be opened.");
  for (const auto& [name, value] : availability)
    out.sample(fmt::format("export=\"{}\"", label_value(name)), value);

  const auto labels_of = [](const JobState& job) {
    return fmt::format(R"(id="{}",command="{}",image="{}")", job.id, label_value(job.command),
                       label_value(job.image_name));
  };
  out.family("job_done_bytes", "gauge", "Bytes that the job has copied.");
  for (const JobState& job : jobs) out.sample(labels_of(job), job.done);
  out.family("job_total_bytes", "gauge",
             "Bytes that the job has to copy, or 0 if that is not known.");
  for (const JobState& job : jobs) out.sample(labels_of(job), job.total);
  out.family("job_stalled", "gauge", "Whether the job has failed and is not going on.");
  for (const JobState& job : jobs) out.sample(labels_of(job), job.problem.empty() ? 0 : 1);

  std::vector<std::pair<std::string, const Counters*>> series;
  out.family("export_connections", "gauge", "Connections that are using the export.");
  for (const auto& [name, statistics] : exports_) {
    const std::string label = fmt::format("export=\"{}\"", label_value(name));
    out.sample(label, statistics.connections.load());
    for (size_t number = 0; number < ExportStatistics::kCommands; ++number) {
      const auto command = static_cast<nbd::Command>(number);
      if (command == nbd::Command::kDisconnect) continue;
      series.emplace_back(fmt::format("{},command=\"{}\"", label, nbd::name_of(command)),
                          &statistics.commands[number]);
    }
  }
  out.family("requests_total", "counter", "Requests answered.");
  for (const auto& [labels, counters] : series) out.sample(labels, request_count(*counters));
  out.family("request_bytes_total", "counter", "Bytes that successful requests covered.");
  for (const auto& [labels, counters] : series) out.sample(labels, counters->bytes.load());
  out.family("request_errors_total", "counter", "Requests answered with an error.");
  for (const auto& [labels, counters] : series) out.sample(labels, counters->errors.load());
  out.family("request_duration_seconds", "histogram",
             "Time from taking up a request to having its reply.");
  for (const auto& [labels, counters] : series) {
    if (request_count(*counters) != 0) out.histogram(labels, *counters);
  }
  return out.take();
}

}  // namespace diskport
