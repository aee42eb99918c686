#include "server/nbd/meta_context.h"

#include <algorithm>

#include "io/base/text.h"

namespace diskport::nbd {

std::vector<MetaContext> match_contexts(const ExportInfo& info,
                                        const std::vector<std::string_view>& queries,
                                        bool is_listing) {
  std::vector<MetaContext> contexts{{MetaContext::kAllocation, "base:allocation"}};
  if (info.options.allocation_depth) {
    contexts.push_back({MetaContext::kAllocationDepth, "qemu:allocation-depth"});
  }
  for (const auto& [name, bitmap] : info.bitmaps) {
    contexts.push_back(
        {MetaContext::kDirtyBitmap, "qemu:dirty-bitmap:" + valid_utf8(name), bitmap});
  }
  if (is_listing && queries.empty()) return contexts;
  std::erase_if(contexts, [&](const MetaContext& context) {
    return std::ranges::none_of(queries, [&](std::string_view query) {
      return valid_utf8(query) == context.name ||
             (is_listing && query.ends_with(':') && context.name.starts_with(query));
    });
  });
  return contexts;
}

}  // namespace diskport::nbd
