#include "formats/commands/check.h"

#include "formats/commands/read_through.h"
#include "formats/container/ovf.h"
#include "formats/image/container.h"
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

// Opens the file without its backing files, and reads all its parts.
Task<> read_all_parts(const ProbedFile& probed, OpenOptions options, CheckReport& report) {
  // Salvaging would give zeros for the very damage that is to be found.
  options.salvage = false;
  OpenedImage image;
  if (probed.driver->as_container() != nullptr) {
    const OpenedMembers members = co_await open_members(probed, options);
    if (members.damage.empty())
      co_await verify_members(*members.set, VerifiedMembers::kAll, report.result);
    image = co_await open_container(probed, members);
  } else {
    if (probed.image_info.backing) report.result.note("its parent is not checked along with it");
    options.backing.emplace_back();
    image = co_await open_image(*probed.location, options);
  }
  if (!image.damage.empty()) report.result.corruption("{}", image.damage);
  for (const PartDisk& part : image.parts) {
    const uint64_t lost = co_await read_through(*part.disk, report.result);
    if (probed.driver->is_archive()) report.parts.push_back({part.name, part.disk->size(), lost});
  }
}

Task<> check_by_reading(const ProbedFile& probed, const OpenOptions& options, CheckReport& report) {
  try {
    co_await read_all_parts(probed, options, report);
  } catch (const Damage& error) {
    report.result.corruption("{}", error.what());
  }
}

Task<> check_contents(const Location& location, const OpenOptions& options, CheckReport& report) {
  const ProbedFile probed = co_await probe_top_file(location, options);
  require_something_to_check(probed);
  report.driver = probed.driver;
  report.is_compressed = probed.codec != nullptr;
  if (probed.driver->traits().needs_scan) {
    const OpenedImage image = co_await open_image(location, options);
    if (!image.damage.empty()) report.result.corruption("{}", image.damage);
    for (const PartDisk& part : image.parts) {
      const uint64_t lost = co_await count_lost_bytes(*part.disk);
      report.parts.push_back({part.name, part.disk->size(), lost});
    }
    co_return;
  }
  if (!probed.driver->can_write()) co_return co_await check_by_reading(probed, options, report);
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
