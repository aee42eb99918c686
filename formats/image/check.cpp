#include "formats/image/check.h"

#include "formats/image/indexing.h"
#include "formats/image/volume.h"
#include "formats/raw/raw_format.h"

namespace diskport {
namespace {

// A file that has lost its signature looks like this too, so it is never called clean.
void require_something_to_check(const Layer& layer) {
  if (layer.format != &raw::format() || layer.codec != nullptr) return;
  fail(ENOTSUP,
       "{}: it is taken as a raw disk, which has no structure to check; if it should be "
       "something else, its start is damaged",
       layer.name());
}

Task<> check_contents(const FileLocation& location, const OpenOptions& options,
                      CheckReport& report) {
  const Layer layer = co_await find_top_layer(location, options);
  require_something_to_check(layer);
  report.format = layer.format->name();
  if (layer.format->is_archive()) {
    const Volume volume = co_await open_volume(location, options);
    if (!volume.damage.empty()) report.findings.corruption("{}", volume.damage);
    for (const Volume::Part& part : volume.parts) {
      const uint64_t lost = co_await count_lost_bytes(*part.disk);
      report.parts.push_back({part.name, part.disk->size(), lost});
    }
    co_return;
  }
  IndexedLayer indexed;
  indexed.content = layer.stored;
  if (layer.codec != nullptr) indexed = co_await index_layer(layer, options);
  if (indexed.damage().empty()) {
    report.findings = co_await layer.format->check(*indexed.content, false);
  } else {
    report.findings.corruption("{}", indexed.damage());
  }
}

}  // namespace

Task<CheckReport> check_file(const FileLocation& location, bool repair, OpenOptions options) {
  CheckReport report;
  if (repair) {
    const Layer layer = co_await open_for_change(location, options);
    require_something_to_check(layer);
    report.format = layer.format->name();
    report.findings = co_await layer.format->check(*layer.stored, true);
    co_return report;
  }
  options.salvage = true;
  options.index.use_cache = false;
  try {
    co_await check_contents(location, options, report);
  } catch (const Error& error) {
    if (error.code() != kDamagedArchive) throw;
    report.findings.corruption("{}", error.what());
  }
  co_return report;
}

}  // namespace diskport
