#include "server/attach/record.h"

#include <sys/stat.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "io/base/error.h"
#include "io/base/text.h"
#include "server/attach/sysfs.h"

namespace diskport {
namespace {

// Each record is named nbdINDEX.PROCESS.
constexpr const char* kRecords = "/run/diskport-attach";

}  // namespace

AttachedImage AttachedImage::in(const ServerRecord& record) {
  const Json fields = record.fields();
  return {.source = with_stray_bytes(fields.value("source", "")),
          .part = with_stray_bytes(fields.value("part", "")),
          .stores_writes = fields.value("stores-writes", false)};
}

std::vector<RecordedAttachment> recorded_attachments() {
  std::vector<RecordedAttachment> all;
  for (const std::filesystem::path& path : entries_of(kRecords)) {
    const std::optional<unsigned> index = index_in_device_name(path.stem());
    if (!index || !path.has_extension()) continue;
    all.push_back({{.index = *index, .process = path.extension().native().substr(1)},
                   ServerRecord::open(path)});
  }
  std::ranges::sort(all, {}, [](const RecordedAttachment& each) { return each.attachment.index; });
  return all;
}

ServerRecord record_attachment(const Attachment& attachment, const AttachedImage& image) {
  for (const RecordedAttachment& earlier : recorded_attachments()) {
    if (earlier.attachment.index == attachment.index && earlier.record &&
        !earlier.record->is_server_alive())
      earlier.record->remove();
  }
  mkdir(kRecords, 0755);
  ServerRecord record = ServerRecord::create(
      fmt::format("{}/nbd{}.{}", kRecords, attachment.index, attachment.process));
  try {
    record.write({{"source", valid_utf8(image.source)},
                  {"part", valid_utf8(image.part)},
                  {"stores-writes", image.stores_writes}});
  } catch (const Error&) {
    record.remove();
    throw;
  }
  return record;
}

std::optional<ServerRecord> find_record(const Attachment& attachment) {
  for (RecordedAttachment& each : recorded_attachments()) {
    if (each.record && each.attachment.index == attachment.index &&
        (attachment.process.empty() || each.attachment.process == attachment.process))
      return std::move(each.record);
  }
  return std::nullopt;
}

}  // namespace diskport
