"""Text in any usual encoding and with any line ending, as UTF-8 with newlines."""

import codecs
import math
import re

import numpy as np

from ...workflows.errors import InputError
from ...workflows.notes import option

_MARKS = (  # UTF-32 comes first, because its mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SYMBOLS = "°µ²³±‰€£§©®™·×–—‘’“”«»…\u00a0"
_NAMES = {"cp1252": "Windows-1252", "gb18030": "GBK", "cp949": "Korean (cp949)"}
# Korean syllables have the bytes of the first half of the Chinese characters. These are the usual ones of
# each, in names and at work.
_KOREAN = frozenset(
    "가각간갈감갑값강개객거건검게격결경계고곡공과관광교구국군굴권규균그극근글금급기길김깊께나낙난날남납내냉너널"
    "네년노농높누뉴느는능니다단달담당대더던데도돌동두드득들등디딩라락란람랑래랙랜램량러럭런레력련렬령로록론"
    "롤료루류률르른를름리린릴림립링마막만말망매머먼메면명모목몰무문물미민밀및바박반받발밤방배백밸버번벌범법베"
    "벨변별병보복본볼봉부북분불브블비빈빌사산살삼삽상새색샘생샤서석선설성세센셀소속손솔송쇄수순술스습승시식신"
    "실심아악안알암압앙애액앤야약양어언얼엄업에엔엘여역연열염영예오온올와완외요용우운울원월위유육윤율융으은을"
    "음응의이익인일임입있자작잔장재저적전절점접정제조족존종좌주준중즈증지직진질짐집짜차착찰창채책처척천철첨청체"
    "초촉총최추축출충측층치침카칼캐커컨컴케코콘콤쿨크클키타탁탄탈탑태택탱터턴테템토톤통투트특티틸팀파판팔패팩"
    "팬퍼펌페편평포폭폴표품풍프플피필하학한할함합항해핵행향허험헤현형호혼홀화확환활황회횟효후휠흐히힘펜"
)
_CHINESE = frozenset(
    "安按案八把坝白百柏摆班板版办半瓣邦棒包保报爆北背贝备倍被本泵比笔闭壁臂边编变便标表别冰丙柄并病波玻播薄补"
    "不布步部材采彩菜参残仓舱操槽草侧册测层插查察差柴产常长厂场超朝车尘沉陈衬称城成乘程承池持尺齿冲充抽出初除"
    "储处触川穿传船串窗床吹锤垂春纯磁次从粗催存寸错搭达打大带代袋待单弹氮当挡档刀导到道的得灯等低滴底地第点电"
    "垫店吊调叠碟丁顶定东冬动栋冻斗都读堵度渡端短段断堆队对吨盾多额二发阀法反返范方房防放非飞废费分粉份丰封风"
    "峰锋缝服浮符幅辐辅腐副复负富附改盖干杆感刚钢缸港高告割格隔个各给根更工功供公共构沟鼓骨古股固故挂关观管罐"
    "光广规硅轨柜辊滚锅国果过海含焊航号耗荷核和合河盒黑很横衡恒红厚后候弧湖互护户花华滑化划环还换缓黄灰回汇混"
    "活火货基机积激极级集及急即挤几己技季剂计记际继家加夹甲架价驾间监尖检减剪件建键箭健舰江将浆桨降交胶焦角脚"
    "搅较接阶节截结解界介金紧进近浸精晶京经井警静径镜净九久酒旧局矩举具据距锯聚卷绝均军卡开抗靠科颗壳可克客空"
    "孔控口扣库块快宽矿框扩拉蓝缆劳老雷类累冷离理里锂力立利例粒连联链炼量两亮辆梁料列裂林临淋零铃灵龄领流六硫"
    "龙楼漏炉路录露陆铝率滤绿轮论螺落络马码脉满慢毛锚冒煤每美门米密面描秒民敏明名命模磨膜摩末母木目内耐南能泥"
    "逆年黏镍凝扭农浓暖偶排盘判旁抛炮跑泡配喷盆膨批皮疲片偏漂频品平评瓶屏坡破普期七漆其齐起启器气汽千铅前钳"
    "浅枪腔墙强桥切侵青轻氢清倾情擎秋球求区曲驱取去圈全泉缺确群燃染绕热人任刃日容溶熔融柔如乳入软锐润"
)
_PIECE = 1 << 18


def to_utf8(data: bytes, source: str, encoding: str | None, notes: list[str]) -> bytes:
    """Decodes by the byte-order mark, else by `encoding`, else by what fits, which is noted."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(
        data
    )
    if encoding is not None:
        data = _transcoded(data, source, encoding)
    data = data.rstrip(b"\x1a\0")  # The end-of-file mark of DOS, and the padding of loggers.
    head = data[:65536]
    if b"\0" in data or len(re.findall(rb"[\x02-\x08\x0e-\x1a\x1c-\x1e]", head)) > len(head) // 100:
        raise InputError(f"{source} is a binary file, not a table of readings. Use CSV, .xlsx or Parquet.")
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            encoding = _code_page(data, source, error.start)
            data = _transcoded(data, source, encoding)
            notes.append(
                f"Read the text as {_NAMES[encoding]}. If names look wrong, give {option('encoding')}."
            )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if codecs.BOM_UTF8[:1] in data:  # A search for one byte is far quicker.
        data = data.replace(codecs.BOM_UTF8, b"")  # Files joined end to end have a mark at each seam.
    return data


def count_lines(data: bytes) -> int:
    """The number of newlines. `bytes.count` takes five times as long."""
    array = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(array[at : at + _PIECE] == 10)) for at in range(0, len(array), _PIECE))


def _transcoded(data: bytes, source: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"The encoding {encoding!r} is unknown. Give {option('encoding')} a name such as cp1252."
        ) from None
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source}, row {row}: the text is damaged or is not {encoding}. "
            f"Save it as UTF-8, or give {option('encoding')}."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    """A table is mostly ASCII, so in UTF-16 every other byte is zero."""
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _code_page(data: bytes, source: str, start: int) -> str:
    """GBK, Korean or Windows-1252, whichever makes words of the bytes outside ASCII.

    Statistical detectors need prose. A table has a few such words among thousands of digits.
    """
    begin = data.rfind(b"\n", 0, start) + 1
    end = data.find(b"\n", start + 200_000)
    sample = data[begin : end if end > 0 else None]
    runs = {run.decode("cp1252", "replace") for run in re.findall(rb"[\x80-\xff]+", sample)}
    western = all(
        len(run) <= 3 and (run.isalpha() or all(c in _SYMBOLS or c.islower() for c in run)) for run in runs
    )
    text = sample.decode("gb18030", "replace")
    pairs = [character.encode("gb2312", "replace") for character in set(text) if not character.isascii()]
    common = sum(0xA1 <= pair[0] <= 0xD7 for pair in pairs)
    chinese = "\ufffd" not in text and common >= 0.6 * len(pairs)
    if not (western and re.search(rb"[a-z][\x80-\xff]|[\x80-\xff][a-z]", sample)):
        if (odds := _odds_of_korean(sample)) > 1.5:
            return "cp949"
        korean = sample.decode("cp949", "replace")
        if chinese and odds > -math.inf and _is_all_hangul(korean) and not _is_usual_chinese(text):
            shown = (repr(re.findall(r"[^\x00-\x7f]+", one)[0]) for one in (text, korean))
            raise InputError(
                f"{source}: the text may be Chinese or Korean, as {' or '.join(shown)}. "
                f"Save it as UTF-8, or give {option('encoding')} the name gbk or cp949."
            )
        if chinese:
            return "gb18030"
    # Valid UTF-8 before the first bad byte means that two encodings are mixed.
    if western and data[:start].isascii():
        return "cp1252"
    row = data.count(b"\n", 0, start) + 1
    raise InputError(
        f"{source}, row {row}: the text is not UTF-8, Windows-1252, GBK or Korean. "
        f"Save it as UTF-8, or give {option('encoding')} a name such as cp1251 or shift_jis."
    )


def _is_all_hangul(text: str) -> bool:
    letters = [letter for letter in set(text) if letter.isalpha() and not letter.isascii()]
    return len(letters) > 2 and all("가" <= letter <= "힣" for letter in letters)


def _is_usual_chinese(text: str) -> bool:
    letters = {letter for letter in text if letter.isalpha() and not letter.isascii()}
    return 3 * len(letters & _CHINESE) >= 2 * len(letters)


def _odds_of_korean(sample: bytes) -> float:
    """The log odds that text is Korean and not Chinese, from how usual its characters would be in each."""
    odds = 0.0
    for letter in set(sample.decode("cp949", "replace")):
        if letter == "\ufffd":
            return -math.inf
        if "가" <= letter <= "힣":
            twin = letter.encode("cp949").decode("gbk", "replace")
            # In Korean nine syllables in ten are on the list. In Chinese half of all characters are.
            korean = 0.9 / len(_KOREAN) if letter in _KOREAN else 0.1 / 1900
            odds += math.log(korean / (0.5 / len(_CHINESE) if twin in _CHINESE else 0.1 / 1700))
        elif letter.isalpha() and not letter.isascii() and letter not in "μΩ":
            odds -= 5  # Korean tables seldom hold Chinese characters.
    return odds
