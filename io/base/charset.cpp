#include "io/base/charset.h"

#include <iconv.h>

#include <cstdint>

#include "io/base/c_handle.h"
#include "io/base/text.h"

namespace diskport {

std::optional<std::string> to_utf8(std::string_view text, const std::string& charset) {
  constexpr size_t kMaxUtf8Length = 4;
  iconv_t opened = iconv_open("UTF-8", charset.c_str());
  if (reinterpret_cast<intptr_t>(opened) == -1) return std::nullopt;
  const CHandle<void, iconv_close> converter(opened);

  std::string input(text);
  std::string output(kMaxUtf8Length * input.size(), '\0');
  char* from = input.data();
  char* to = output.data();
  size_t unread = input.size();
  size_t room = output.size();
  if (iconv(converter.get(), &from, &unread, &to, &room) == SIZE_MAX) return std::nullopt;
  output.resize(output.size() - room);
  return output;
}

std::optional<std::string> without_byte_order_mark(std::string_view text) {
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff"))
    return to_utf8(text.substr(0, text.size() / 2 * 2), "UTF-16");
  return std::string(text.substr(text.starts_with(kByteOrderMark) ? kByteOrderMark.size() : 0));
}

}  // namespace diskport
