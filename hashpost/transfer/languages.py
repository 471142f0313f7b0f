"""Gmail's own labels, which Takeout writes in the user's language.

Each row has the words for `MEANINGS`, parted by ";". Takeout's wording has changed over the years and differs
from that of the web pages, so a place may hold several, parted by "|". The last is how a category begins.
"""

MEANINGS = (
    *("inbox", "sent", "unread", "opened", "archived"),
    *("starred", "important", "drafts", "spam", "trash", "category"),
)

ROWS = {
    "English": "Inbox; Sent; Unread; Opened; Archived; Starred; Important; Drafts|Draft; Spam; Trash|Bin;"
    " Category",
    "Arabic": "البريد الوارد; البريد المرسل|تم الإرسال|المرسلة; غير مقروءة|غير مقروء; تم فتحها|مفتوحة;"
    " مؤرشفة|تمت الأرشفة; مميزة بنجمة|المميزة بنجمة; مهم|مهمة; المسودات|مسودات; الرسائل غير المرغوب فيها;"
    " المهملات; الفئة|فئة",
    "Catalan": "Safata d'entrada; Enviats; No llegits; Oberts; Arxivats; Destacats; Importants; Esborranys;"
    " Correu brossa; Paperera; Categoria",
    "Chinese, simplified": "收件箱; 已发送|已发邮件; 未读; 已打开; 已归档; 已加星标; 重要|重要邮件; 草稿;"
    " 垃圾邮件; 已删除邮件|回收站; 类别",
    "Chinese, traditional": "收件匣; 寄件備份|已傳送|已寄出; 未讀取|未讀; 已開啟; 已封存; 已加星號;"
    " 重要|重要郵件; 草稿; 垃圾郵件; 垃圾桶; 類別",
    "Czech": "Doručená pošta|Doručené; Odesláno|Odeslané|Odeslaná pošta; Nepřečtené; Otevřeno|Otevřené;"
    " Archivováno|Archivované; S hvězdičkou; Důležité; Koncepty; Spam; Koš; Kategorie",
    "Danish": "Indbakke; Sendt|Sendte; Ulæst|Ulæste; Åbnet; Arkiveret; Stjernemarkeret|Stjernemarkerede;"
    " Vigtig|Vigtigt|Vigtige; Kladder; Spam; Papirkurv; Kategori|Kategorien",
    "Dutch": "Inbox|Postvak IN; Verzonden; Ongelezen; Geopend; Gearchiveerd; Met ster; Belangrijk; Concepten;"
    " Spam; Prullenbak; Categorie",
    "Finnish": "Postilaatikko; Lähetetyt|Lähetetty; Lukematon|Lukemattomat; Avattu|Avatut;"
    " Arkistoitu|Arkistoidut; Tähdellä merkityt; Tärkeä|Tärkeät; Luonnokset; Roskaposti; Roskakori; Luokka",
    "French": "Boîte de réception; Envoyé|Envoyés|Messages envoyés; Non lus|Non lu; Ouvert|Ouverts;"
    " Archivés|Archivé|Messages archivés; Favoris|Suivis|Messages suivis; Important|Importants;"
    " Brouillons|Brouillon; Spam; Corbeille; Catégorie",
    "German": "Posteingang; Gesendet; Ungelesen; Geöffnet; Archiviert; Markiert; Wichtig; Entwürfe|Entwurf;"
    " Spam; Papierkorb; Kategorie",
    "Indonesian": "Kotak Masuk; Terkirim; Belum dibaca; Dibuka; Diarsipkan; Berbintang; Penting; Draf; Spam;"
    " Sampah; Kategori",
    "Italian": "Posta in arrivo; Inviati|Inviato|Posta inviata; Da leggere|Non letti|Non letto;"
    " Aperto|Aperti; Archiviati|Archiviato; Speciali; Importanti|Importante; Bozze; Spam; Cestino; Categoria",
    "Japanese": "受信トレイ; 送信済み|送信済みメール; 未読; 開封済み|既読; アーカイブ済み; スター付き; 重要;"
    " 下書き; 迷惑メール; ゴミ箱; カテゴリ",
    "Korean": "받은편지함; 보낸편지함; 읽지않음|읽지 않음; 열림|열어봄|읽음; 보관됨|보관처리됨;"
    " 별표편지함|별표; 중요|중요편지함; 임시보관함; 스팸함|스팸; 휴지통; 카테고리",
    "Norwegian": "Innboks; Sendt; Ulest|Uleste; Åpnet; Arkivert; Stjernemerket; Viktig; Utkast; Søppelpost;"
    " Papirkurv; Kategori|Kategorien",
    "Polish": "Odebrane; Wysłane; Nieprzeczytane; Otwarte; Zarchiwizowane; Oznaczone gwiazdką; Ważne;"
    " Wersje robocze; Spam; Kosz; Kategoria",
    "Portuguese": "Caixa de entrada; Enviados|Enviado|Enviadas; Não lida|Não lidas|Não lido|Não lidos;"
    " Aberto|Abertos|Aberta|Abertas; Arquivado|Arquivados|Arquivada|Arquivadas;"
    " Com estrela|Marcado com estrela; Importante; Rascunhos; Spam; Lixeira|Lixo|Caixote do lixo; Categoria",
    "Russian": "Входящие; Отправленные; Непрочитанные|Не прочитано; Открытые|Открыто|Прочитанные;"
    " В архиве|Архивированные|Заархивировано; Помеченные; Важные|Важное; Черновики; Спам; Корзина; Категория",
    "Spanish": "Recibidos; Enviados|Enviado; No leídos|No leído; Abierto|Abiertos; Archivado|Archivados;"
    " Destacados|Destacado; Importante|Importantes; Borradores; Spam; Papelera; Categoría",
    "Swedish": "Inkorgen|Inkorg; Skickat|Skickade; Oläst|Olästa; Öppnat|Öppnade|Öppnad;"
    " Arkiverat|Arkiverade|Arkiverad; Stjärnmärkt|Stjärnmärkta; Viktigt|Viktiga; Utkast; Skräppost;"
    " Papperskorgen|Papperskorg; Kategori|Kategorin",
    "Turkish": "Gelen Kutusu; Gönderildi|Gönderilmiş Postalar|Gönderilenler; Okunmamış|Okunmadı; Açıldı;"
    " Arşivlendi|Arşivlenmiş; Yıldızlı; Önemli; Taslaklar; Spam; Çöp Kutusu; Kategori",
    "Ukrainian": "Вхідні; Надіслані|Надіслано; Непрочитані; Відкриті|Відкрито; Заархівовані|Заархівовано;"
    " Із зірочкою; Важливі|Важливо; Чернетки; Спам; Кошик; Категорія",
}
