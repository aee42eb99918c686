#include "formats/image/check.h"

#include "formats/image/indexing.h"
#include "formats/image/opened_image.h"

namespace diskport {
namespace {

// A raw disk has no metadata to check. An image whose signature has been destroyed also looks like
// one, so it must not be reported as clean.
void require_something_to_check(const ProbedFile& probed) {
  if (probed.driver->traits().has_signature || probed.codec != nullptr) return;
  fail(ENOTSUP,
       "{}: it is taken as a raw disk, which has no structure to check; if it should be "
       "something else, its start is damaged",
       probed.name());
}

Task<> check_contents(const Location& location, const OpenOptions& options, CheckReport& report) {
  const ProbedFile probed = co_await probe_top_file(location, options);
  require_something_to_check(probed);
  report.driver = probed.driver;
  report.is_compressed = probed.codec != nullptr;
  if (probed.driver->is_archive()) {
    const OpenedImage image = co_await open_image(location, options);
    if (!image.damage.empty()) report.result.corruption("{}", image.damage);
    for (const PartDisk& part : image.parts) {
      const uint64_t lost = co_await count_lost_bytes(*part.disk);
      report.parts.push_back({part.name, part.disk->size(), lost});
    }
    co_return;
  }
  IndexedFile indexed;
  indexed.content = probed.stored;
  if (probed.codec != nullptr) indexed = co_await index_file(probed, options);
  if (indexed.damage().empty()) {
    report.result = co_await probed.driver->check(*indexed.content, false);
  } else {
    report.result.corruption("{}", indexed.damage());
  }
}

}  // namespace

Task<CheckReport> check_file(const Location& location, bool repair, OpenOptions options) {
  CheckReport report;
  if (repair) {
    const ProbedFile probed = co_await open_for_change(location, options);
    require_something_to_check(probed);
    report.driver = probed.driver;
    report.result = co_await probed.driver->check(*probed.stored, true);
    co_return report;
  }
  options.salvage = true;
  options.index.use_cache = false;
  try {
    co_await check_contents(location, options, report);
  } catch (const DamagedArchive& error) {
    report.result.corruption("{}", error.what());
  }
  co_return report;
}

}  // namespace diskport
