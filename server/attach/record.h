// The records of attached devices, which are in /run.
#pragma once

#include "server/attach/kernel_device.h"
#include "server/process/server_record.h"

namespace diskport {

// What has been attached.
struct AttachedImage {
  // A server from before these fields were recorded gives only `stores_writes`.
  static AttachedImage in(const ServerRecord& record);

  std::string source;          // The canonical path.
  std::string part;            // The part or the volume, if the user chose one.
  bool stores_writes = false;  // False if a crash could not lose any data.
};

// The server calls this. It removes the record once all writes are stored.
ServerRecord record_attachment(const Attachment& attachment, const AttachedImage& image);

// Returns nothing if another program has attached the device. If the device is free, it returns the
// record left by a server that has not ended cleanly, if there is one.
std::optional<ServerRecord> find_record(const Attachment& attachment);

// An attachment of this program, which may have ended without its record being removed.
struct RecordedAttachment {
  Attachment attachment;
  std::optional<ServerRecord> record;  // Only root can read it.
};

// Returns them in the order of their devices.
std::vector<RecordedAttachment> recorded_attachments();

}  // namespace diskport
