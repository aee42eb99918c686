#include "formats/blueprint.h"

#include "io/buffer.h"
#include "io/file.h"

namespace diskport {

Preallocation Blueprint::take_preallocation() {
  const Choices<Preallocation> modes{{"off", Preallocation::kOff},
                                     {"metadata", Preallocation::kMetadata},
                                     {"falloc", Preallocation::kFalloc},
                                     {"full", Preallocation::kFull}};
  return take_choice("preallocation", Preallocation::kOff, modes);
}

void Blueprint::require_all_taken(std::string_view format) const {
  if (options.empty()) return;
  std::string list;
  for (const std::string& key : known) list += " " + key;
  fail(EINVAL, "{} has no option \"{}\"; it has:{}", format, options.begin()->first, list);
}

Task<> preallocate(File& file, uint64_t size, Preallocation mode) {
  const uint64_t start = file.size();
  co_await file.resize(size,
                       mode >= Preallocation::kFalloc ? Provision::kAllocated : Provision::kSparse);
  if (mode != Preallocation::kFull) co_return;
  const Buffer zeros(kMiB);
  zero_bytes(zeros.bytes());
  for (uint64_t done = start; done < size; done += kMiB) {
    co_await file.write(HostOffset(done), zeros.bytes().first(std::min(kMiB, size - done)));
  }
}

}  // namespace diskport
