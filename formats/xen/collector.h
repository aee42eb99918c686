#pragma once

#include "formats/driver/block_map.h"
#include "formats/xen/guest.h"
#include "formats/xen/save_reader.h"

namespace diskport::xen {

struct Page {
  Le64 pfn{};
  Le64 offset{};
};

// Gathers what the parsers of all layers find. Nothing counts until commit(), which is how a
// checkpointed stream comes to be served as of its last complete checkpoint.
class Collector {
 public:
  Collector(File& file, IndexFile& index) : in(file), index_(index), map_(index, file.name()) {}

  // An entry of a list of pages is a pfn under a 4-bit type.
  struct EntryLayout {
    size_t width = 0;
    size_t type_shift = 0;
  };
  static constexpr EntryLayout kStreamEntries{8, 60};

  // Reads such a list. Returns the pages that follow it, without moving past those.
  Task<std::vector<Page>> take_page_list(uint64_t count, EntryLayout layout, std::endian order);
  // Moves past the pages and keeps them. If the file ends among them, it keeps those before that.
  Task<> take_pages(std::vector<Page> pages);
  Task<> keep_pages(std::span<const Page> pages);

  // These move past `length` bytes, and make them a part.
  Task<> take_part(std::string name, uint64_t length);
  Task<> take_pv_vcpu(uint32_t vcpu, uint64_t length, std::endian order);
  Task<> take_hvm_context(uint64_t length, std::endian order);
  Task<> take_xenstore(uint64_t length);

  // For damage that parsing can go on after. The first is kept.
  void note_damage(std::string_view cause);
  Task<> commit();
  Task<> commit_checkpoint();
  bool has_checkpoint() const { return committed_.numbers.checkpoints != 0; }
  Task<Scan> finish();

  SaveReader in;
  Guest guest;                 // as of now; its maps hold only what is new since the last commit
  bool has_cpu_state = false;  // since the last checkpoint
  bool is_verifying = false;   // the pages from here on are sent only to be compared

 private:
  void add_part(std::string name, HostRange range);
  Task<> apply(std::span<const Page> pages);

  IndexFile& index_;
  BlockMapBuilder map_;
  Guest committed_;
  // The pages since the last commit: in the index, and then the latest in memory.
  std::vector<BlobRef> stored_journal_;
  std::vector<Page> journal_;
  std::string damage_;
};

}  // namespace diskport::xen
