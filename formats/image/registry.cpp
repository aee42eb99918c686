#include "formats/image/registry.h"

#include <algorithm>
#include <array>

#include "formats/qcow2/overlay.h"
#include "formats/qcow2/qcow2_driver.h"
#include "formats/qed/qed_driver.h"
#include "formats/raw/raw_driver.h"
#include "formats/vma/vma_driver.h"
#include "formats/xen/xen_driver.h"
#include "io/base/error.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

using namespace std::string_view_literals;

// Served as raw, these would look like a disk full of garbage, and a write would destroy them.
struct Unsupported {
  std::string_view name;
  size_t offset;
  std::string_view magic;
};

constexpr std::array kUnsupported{
    Unsupported{"a VMDK image", 0, "KDMV"},
    Unsupported{"a VMDK descriptor", 0, "# Disk DescriptorFile"},
    Unsupported{"a VHDX image", 0, "vhdxfile"},
    Unsupported{"a VHD image", 0, "conectix"},
    Unsupported{"a VDI image", 64, "\x7f\x10\xda\xbe"},
    Unsupported{"a bzip2 stream", 4, "1AY&SY"},
    Unsupported{"an xz stream", 0, "\xfd\x37zXZ\0"sv},
    Unsupported{"an lz4 stream", 0, "\x04\x22\x4d\x18"},
};

const Unsupported* find_unsupported(ConstBytes head) {
  const auto* found = std::ranges::find_if(kUnsupported, [&](const Unsupported& other) {
    return as_text(head).substr(other.offset).starts_with(other.magic);
  });
  return found == kUnsupported.end() ? nullptr : found;
}

const Driver& recognise(ConstBytes head) {
  for (const Driver* driver : all_drivers()) {
    if (driver->recognises(head)) return *driver;
  }
  return raw::driver();
}

}  // namespace

const std::vector<const Driver*>& all_drivers() {
  static const std::vector drivers{&qcow2::driver(), &qed::driver(), &vma::driver(), &xen::driver(),
                                   &raw::driver()};
  return drivers;
}

std::string list_formats(const std::function<bool(const Driver&)>& has_property) {
  std::vector<std::string_view> names;
  for (const Driver* driver : all_drivers()) {
    if (has_property(*driver)) names.push_back(driver->name());
  }
  std::string list;
  for (size_t index = 0; index < names.size(); ++index) {
    if (index != 0) list += index + 1 == names.size() ? " or " : ", ";
    list += names[index];
  }
  return list;
}

const Driver* find_driver(std::string_view name) {
  for (const Driver* driver : all_drivers()) {
    if (driver->name() == name) return driver;
  }
  return nullptr;
}

const Driver* find_backing_driver(std::string_view name) {
  // QEMU records the name of its file protocol for a backing file that it opened with no format.
  const Driver* driver = name == "file" ? &raw::driver() : find_driver(name);
  return driver == nullptr || driver->is_archive() ? nullptr : driver;
}

const Driver& raw_driver() { return raw::driver(); }

Task<ByteVector> read_head(File& file) {
  ByteVector head(kProbeSize);
  co_await file.read_some(HostOffset(0), head);
  co_return head;
}

const Driver& probe_format(ConstBytes head, const std::string& file_name) {
  if (const Unsupported* other = find_unsupported(head)) {
    fail(ENOTSUP,
         "{}: this is {}, which is not supported; convert it, or {} to serve "
         "the file's own bytes",
         file_name, other->name, Remedy::kRawFormat);
  }
  return recognise(head);
}

void require_suffix_of_raw_disk(std::string_view suffix, const std::string& file_name) {
  if (suffix == ".tar") {
    fail(ENOTSUP,
         "{}: a tar archive, such as a container's backup, holds no disk; unpack it with tar, or "
         "{} to serve its bytes",
         file_name, Remedy::kRawFormat);
  }
  const auto promises_signature = [suffix](const Driver* driver) {
    return driver->traits().has_signature &&
           std::ranges::count(driver->traits().suffixes, suffix) != 0;
  };
  if (!is_stream_suffix(suffix) && std::ranges::none_of(all_drivers(), promises_signature)) return;
  fail_as<DamagedArchive>(
      "{}: it is named {} but does not start as such a file does; use another copy, or {} if it is "
      "a raw disk",
      file_name, suffix, Remedy::kRawFormat);
}

bool has_signature(ConstBytes head) {
  return find_unsupported(head) != nullptr || recognise_stream(head) != nullptr ||
         &recognise(head) != &raw::driver();
}

Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size) {
  return qcow2::create_overlay(std::move(file), size);
}

}  // namespace diskport
